"""The values that options may take, and the presets. The command reads them without PyTorch."""

from typing import Any

BOUNDARIES = ("open", "circular")
ORIGINS = ("center", "start")
BASELINE_METHODS = ("adm", "iadm", "homotopy-adm", "homotopy-iadm")
METHODS = ("roco", "paper", "convex", *BASELINE_METHODS)
BASELINES = (None, "constant", "smooth", "wandering")
PRIORS = ("sparse", "edges", "ink")
KERNEL_PRIORS = ("free", "decay")

ROUTE_NAMES = (  # `solver/routes.py` explains them
    *("paper", "convex", "baseline", "several", "edges", "decay", "known-kernel", "dense"),
    *("search", "exact", "stack", "streaks", "steps", "ink"),
)
PICTORIAL = ("points", "photo", "text")  # the presets that deconvolve two axes

_POSITIVE = {"nonnegative": True, "nonnegative_kernel": True}
PRESETS: dict[str, dict[str, Any]] = {
    "spikes": {"baseline": "smooth"},
    "calcium": {**_POSITIVE, "baseline": "smooth", "origin": "start", "kernel_prior": "decay"},
    "points": {**_POSITIVE, "baseline": "smooth"},
    "photo": {"nonnegative_kernel": True, "prior": "edges"},
    "text": {"nonnegative_kernel": True, "prior": "ink"},
}

INTERRUPTED, TERMINATED = 130, 143  # the shell's exit codes for Ctrl-C and for SIGTERM
