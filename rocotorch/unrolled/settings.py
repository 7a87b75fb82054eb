"""The options that describe a network's problem."""

from dataclasses import dataclass

from rocotorch.common import checks
from rocotorch.core.iteration import Formulation
from rocotorch.core.operators import Geometry


@dataclass(frozen=True)
class Settings:
    """The checked options of `ROCO` that are not parts or their scalars."""

    kernel_size: tuple[int, ...]
    method: str = "roco"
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
        checks.choice("method", self.method, ("roco", "paper", "preconditioned", "tangent"))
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
        if self.frames:
            checks.two_axes(self.kernel_size)
        if self.frames and not (self.grey and self.standardize):
            raise ValueError("frames=True is for photographs; use preset='photo' instead")
        if self.srgb is not None and self.srgb not in (True, False):
            raise ValueError(f"srgb is True, False or None, got {self.srgb!r}")
        if self.srgb is not None and not (self.frames or self.preset):
            raise ValueError("srgb is for photographs; set preset='photo' or 'print'")
        sparse = self.starts or self.edges or self.nonnegative
        if self.grey and (sparse or not self.nonnegative_kernel):
            raise ValueError(
                "grey=True is for photographs under a learned prior; set nonnegative_kernel=True, "
                "and leave out starts, n_kernels, nonnegative and prior='edges'"
            )

    @property
    def form(self) -> Formulation:
        """The geometry and the constraints. Gradients have both signs, even if x does not."""
        nonnegative, exact = self.nonnegative and not self.edges, self.method == "paper"
        return Formulation(self.geometry, nonnegative, self.nonnegative_kernel, exact)

    @property
    def geometry(self) -> Geometry:
        """How the kernel lies on the data."""
        return Geometry(self.kernel_size, self.boundary, self.origin)
