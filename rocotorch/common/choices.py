"""The values that options may take. The command reads them without importing PyTorch."""

from typing import Any, NamedTuple

BOUNDARIES = ("open", "circular")
ORIGINS = ("center", "start")
BASELINE_METHODS = ("adm", "iadm", "homotopy-adm", "homotopy-iadm")
METHODS = ("roco", "paper", "convex", *BASELINE_METHODS)
BASELINES = (None, "constant", "smooth", "wandering")
PRIORS = ("sparse", "edges", "ink")
KERNEL_PRIORS = ("free", "decay")

ROUTE_NAMES = (  # `applications/routes.py` explains them
    *("paper", "convex", "baseline", "several", "edges", "decay", "known-kernel", "dense"),
    *("search", "exact", "stack", "streaks", "steps", "ink"),
)


INTERRUPTED, TERMINATED = 130, 143  # the shell's exit codes for Ctrl-C and for SIGTERM


PAPER_RHO = 2.0
DEFAULT_STARTS = 4  # of a layer; with fewer, a few trials in a hundred end on a wrong kernel


class Preset(NamedTuple):
    """A bundle of defaults. An option that the user gives wins."""

    solver: dict[str, Any] | None = None  # for `deconvolve`; None if it has no such preset
    layers: dict[str, Any] | None = None  # likewise for the layers
    architecture: str = ""  # the module whose `plan` and `defaults` build those layers
    axes: int = 1  # how many axes are deconvolved when no kernel_size is given
