"""The options that describe a network's problem, and the presets that bundle them."""

from dataclasses import dataclass
from typing import Any

from rocotorch.common import checks
from rocotorch.core.operators import Geometry

USUAL_STARTS = 4  # with fewer, a few trials in a hundred end on a wrong kernel
PRESETS: dict[str, dict[str, Any]] = {
    "spikes": {"starts": USUAL_STARTS, "noise": "auto"},
    "text": {"method": "tangent", "nonnegative_kernel": True, "noise": "auto"},
}


@dataclass(frozen=True)
class Settings:
    """The checked options of `ROCO` that are not parts or their scalars."""

    kernel_size: tuple[int, ...]
    method: str
    boundary: str = "open"
    origin: str = "center"
    nonnegative: bool = False
    nonnegative_kernel: bool = False
    noise: float | str = 0.0
    inverse_data_weight: float | None = None
    learn_data_weight: bool = False
    standardize: bool = False
    starts: int | None = None
    n_kernels: int | None = None
    grey: bool = False
    preset: str | None = None
    frames: bool = False
    srgb: bool | None = None
    edges: bool = False  # it follows from `prior="edges"`

    def __post_init__(self) -> None:
        _ = self.geometry  # which checks its arguments
        checks.choice("method", self.method, ("roco", "paper", "tangent"))
        for name in ("nonnegative", "nonnegative_kernel", "standardize", "grey", "frames"):
            checks.flag(name, getattr(self, name))
        checks.noise(self.noise)
        if self.inverse_data_weight is not None:
            checks.number("inverse_data_weight", self.inverse_data_weight, allow_zero=True)
        for name in ("n_kernels", "starts"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name))
        if self.n_kernels and (self.method != "tangent" or self.edges or self.standardize):
            raise ValueError(
                "n_kernels works with the tangent step on sparse signals; leave out method, "
                "prior='edges' and standardize"
            )
        if self.preset == "text" and (
            self.n_kernels or self.edges or self.standardize or self.grey
        ):
            raise ValueError(
                "preset='text' finds one kernel, and has its own scaling, colours and prior; leave "
                "out n_kernels, standardize, grey and prior='edges'"
            )
        if self.frames and not (self.grey and self.standardize and len(self.kernel_size) == 2):
            raise ValueError(
                "frames=True is for photographs; set grey and standardize too, and give "
                "kernel_size two entries"
            )
        if self.srgb is not None and not (self.frames and self.srgb in (True, False)):
            raise ValueError("srgb is True, False or None, and needs frames=True")
        sparse = self.starts or self.edges or self.nonnegative
        if self.grey and (sparse or not self.nonnegative_kernel):
            raise ValueError(
                "grey=True is for photographs under a learned prior; set nonnegative_kernel=True, "
                "and leave out starts, n_kernels, nonnegative and prior='edges'"
            )

    @classmethod
    def of(cls, kernel_size: checks.Size, **options: Any) -> "Settings":
        """The settings from a user's options. Those that are None take the preset's value."""
        given = {name: checks.plain(value) for name, value in options.items() if value is not None}
        checks.choice("preset", given.get("preset"), (None, *PRESETS))
        several = {"method": "tangent", "starts": USUAL_STARTS} if "n_kernels" in given else {}
        usual: dict[str, Any] = (
            {"method": "roco"} | several | PRESETS.get(given.get("preset", ""), {})
        )
        return cls(checks.kernel_size(kernel_size), **usual | given)

    @property
    def geometry(self) -> Geometry:
        """How the kernel lies on the data."""
        return Geometry(self.kernel_size, self.boundary, self.origin)
