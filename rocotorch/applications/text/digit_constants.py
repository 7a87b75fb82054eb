"""The constants of `preset="digits"`: those of `PreconditionedStep`, and those of `DigitPrior`.

The two classes say what each one does. Every layer uses the same values. They were fitted on
MNIST's training split by `benchmarks/text/digit_constants.py`.
"""

NONNEGATIVE = (
    {
        "initial_variance": 0.066,
        "noise_weight": 0.000611,
        "damping": 0.0116,
        "damping_by_variance": 6.59,
        "smoothing": 0.0134,
        "relaxation": 1.28,
        "dual_weight": 0.607,
        "threshold": 6.95e-05,
        "threshold_by_variance": 3.05,
        "ridge": 0.358,
        "kernel_relaxation": 1.31,
        "momentum": 0.278,
        "tap_threshold": 0.751,
        "offset_rate": 0.682,
    },
    {
        "background_odds": 8.52,
        "background_by_value": 1.31,
        "background_by_neighbours": 19.8,
        "ink_odds": 6.07,
        "ink_by_value": 1.04,
        "ink_by_neighbours": 13.6,
        "grey_smoothing": 1.23,
        "grey_gain": 0.91,
        "level_by_grey": 0.06,
        "level_growth": 0.0272,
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
