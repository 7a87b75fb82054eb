"""The constants of `preset="digits"`: those of `PreconditionedStep`, and those of `DigitPrior`.

The two classes say what each one does. Every layer uses the same values. They were fitted on
MNIST's training split by `benchmarks/text/digit_constants.py`.
"""

NONNEGATIVE = (
    {
        "initial_variance": 0.309,
        "noise_weight": 2.96e-06,
        "damping": 0.01,
        "damping_by_variance": 3.86,
        "smoothing": 0.0013,
        "relaxation": 1.25,
        "dual_weight": 0.572,
        "threshold": 1.74e-06,
        "threshold_by_variance": 2.96,
        "ridge": 0.182,
        "kernel_relaxation": 1.18,
        "momentum": 0.211,
        "tap_threshold": 0.749,
        "offset_rate": 0.605,
    },
    {
        "background_odds": 8.07,
        "background_by_value": 1.49,
        "background_by_neighbours": 17.3,
        "ink_odds": 5.7,
        "ink_by_value": 0.904,
        "ink_by_neighbours": 13.7,
        "grey_smoothing": 1.36,
        "grey_gain": 0.866,
        "level_by_grey": 0.0616,
        "level_growth": 0.00459,
    },
)
SIGNED = (
    {
        "initial_variance": 0.00532,
        "noise_weight": 0.0319,
        "damping": 0.22,
        "damping_by_variance": 7.43,
        "smoothing": 0.0186,
        "relaxation": 1.66,
        "dual_weight": 0.506,
        "threshold": 0.00228,
        "threshold_by_variance": 3.43,
        "ridge": 0.00158,
        "kernel_relaxation": 1.01,
        "momentum": 0.227,
        "offset_rate": 0.0801,
    },
    {
        "background_odds": 8.25,
        "background_by_value": 1.14,
        "background_by_neighbours": 19.4,
        "ink_odds": 5.02,
        "ink_by_value": 0.911,
        "ink_by_neighbours": 9.64,
        "grey_smoothing": 0.281,
        "grey_gain": 2.88,
        "level_by_grey": 0.151,
        "level_growth": 0.187,
    },
)
