"""The solver's options, their checks, and the presets."""

from dataclasses import dataclass
from typing import Any

from rocotorch import checks
from rocotorch.operators import Geometry

BASELINE_METHODS = ("adm", "iadm", "homotopy-adm", "homotopy-iadm")
METHODS = ("roco", "paper", *BASELINE_METHODS)
BASELINES = (None, "constant", "smooth")
PRIORS = ("sparse", "edges")

_POSITIVE = {"nonnegative": True, "nonnegative_kernel": True}
PRESETS: dict[str, dict[str, Any]] = {
    "spikes": {"baseline": "smooth"},
    "calcium": {**_POSITIVE, "baseline": "smooth", "origin": "start"},
    "points": {**_POSITIVE, "baseline": "smooth"},
    "photo": {"nonnegative_kernel": True, "prior": "edges"},
}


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
    rho: float | None = None
    max_iter: int | None = None
    tol: float = 1e-6
    starts: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        Geometry(self.kernel_size, self.boundary, self.origin)
        checks.choice("method", self.method, METHODS)
        checks.choice("baseline", self.baseline, BASELINES)
        checks.choice("prior", self.prior, PRIORS)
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

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.kernel_size, self.boundary, self.origin)


def with_preset(preset: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """The preset's options, overridden by those given."""
    checks.choice("preset", preset, (None, *PRESETS))
    return (PRESETS[preset] if preset else {}) | given
