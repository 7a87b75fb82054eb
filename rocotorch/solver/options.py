"""The solver's options, and their checks."""

import difflib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from rocotorch.common import checks
from rocotorch.common.arrays import as_tensor
from rocotorch.common.choices import BASELINES, KERNEL_PRIORS, METHODS, PRESETS, PRIORS
from rocotorch.core.operators import Geometry


@dataclass(frozen=True)
class Options:
    """The options of `deconvolve` that apply to each problem alike."""

    kernel_size: tuple[int, ...]
    method: str = "roco"
    boundary: str = "open"
    origin: str = "center"
    nonnegative: bool = False
    nonnegative_kernel: bool = False
    noise: Any = "auto"
    baseline: str | None = None
    prior: str = "sparse"
    kernel_prior: str = "free"
    rho: float | None = None
    max_iter: int | None = None
    tol: float = 1e-6
    starts: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        _ = self.geometry  # checks its arguments; and a compiler could not fill the cache later
        checks.choice("method", self.method, METHODS)
        checks.choice("baseline", self.baseline, BASELINES)
        checks.choice("prior", self.prior, PRIORS)
        checks.choice("kernel_prior", self.kernel_prior, KERNEL_PRIORS)
        checks.flag("nonnegative", self.nonnegative)
        checks.flag("nonnegative_kernel", self.nonnegative_kernel)
        checks.noise(self.noise)
        checks.number("tol", self.tol, allow_zero=True)
        checks.count("seed", self.seed, least=0)
        if self.rho is not None:
            checks.number("rho", self.rho)
        for name in ("max_iter", "starts"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
        if self.prior == "edges" and self.baseline:
            raise ValueError("under prior='edges' the background is part of x; set baseline=None")
        if self.method != "roco" and (self.baseline or self.prior != "sparse" or self.starts):
            raise ValueError(
                f"method={self.method!r} is one run on the paper's model, with no baseline, "
                "edge prior or restarts; drop those options or the preset, or use method='roco'"
            )

    def check_takes_kernel(self) -> None:
        if self.method != "roco":
            raise ValueError(f"method={self.method!r} takes no kernel; use method='roco'")

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.kernel_size, self.boundary, self.origin)


def resolve(
    kernel_size: Any, preset: str | None, kernel: Any, initial_kernel: Any, given: dict[str, Any]
) -> Options:
    """The preset's options, overridden by those `given`. A kernel can stand in for its size."""
    checks.choice("preset", preset, (None, *PRESETS))
    names = [field.name for field in fields(Options)][1:]
    for name in given.keys() - set(names):
        close = difflib.get_close_matches(name, [*names, "preset", "kernel_size", "channel_axis"])
        hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(names)}"
        raise TypeError(f"deconvolve has no option {name!r}; {hint}")
    if kernel is not None and initial_kernel is not None:
        raise ValueError("kernel is known and initial_kernel is a guess; pass only one of them")
    guide = initial_kernel if kernel is None else kernel
    if kernel_size is None:
        if guide is None:
            raise TypeError("give kernel_size, such as 10 or (9, 9), or a known kernel")
        kernel_size = tuple(as_tensor(guide, "kernel").shape)
    options = Options(checks.kernel_size(kernel_size), **PRESETS.get(preset or "", {}) | given)
    if guide is not None:
        options.check_takes_kernel()
    return options
