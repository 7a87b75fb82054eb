"""x"""

NONNEGATIVE = (
    {
        "initial_variance": 0.005,
        "damping": 0.012,
        "damping_by_variance": 12,
        "smoothing": 0.1,
        "dual_weight": 0.76,
        "threshold": 0.005,
        "threshold_by_variance": 3.6,
        "ridge": 0.2,
        "kernel_relaxation": 2.2,
        "momentum": 0.3,
        "tap_threshold": 0.1,
    },
    {},
)
SIGNED = (
    {
        "initial_variance": 0.01,
        "damping": 0.2,
        "damping_by_variance": 3,
        "smoothing": 0.1,
        "dual_weight": 0.6,
        "threshold": 0.005,
        "threshold_by_variance": 3,
        "ridge": 0.006,
        "kernel_relaxation": 1.5,
        "momentum": 0.3,
        "offset_rate": 0.1,
    },
    {},
)
