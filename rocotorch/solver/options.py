"""The solver's options, and their checks."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from rocotorch.common import checks
from rocotorch.common.arrays import as_tensor
from rocotorch.common.choices import BASELINES, KERNEL_PRIORS, METHODS, PRIORS
from rocotorch.core.operators import Geometry

_MOST_KERNELS = 10  # under "auto"; each one tried costs a whole search
_KERNEL_LIMIT = 64  # the kernels' fit holds a matrix for each pair of them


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
    n_kernels: int | str | None = None
    has_sensors: bool = False  # it follows from `sensor_axis`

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
        if self.prior != "sparse" and self.baseline:
            raise ValueError(
                f"under prior={self.prior!r} the background is part of x; set baseline=None"
            )
        if self.method != "roco" and (self.baseline or self.prior != "sparse" or self.starts):
            raise ValueError(
                f"method={self.method!r} is one run on the paper's model, with no baseline, "
                "edge prior or restarts; drop those options or the preset, or use method='roco'"
            )

        if self.n_kernels not in (None, "auto"):
            if isinstance(self.n_kernels, str):
                raise ValueError(f"n_kernels is a whole number or 'auto', got {self.n_kernels!r}")
            checks.count("n_kernels", self.n_kernels)
            if self.n_kernels > _KERNEL_LIMIT:
                raise ValueError(
                    f"n_kernels is at most {_KERNEL_LIMIT}, got {self.n_kernels}; it counts the "
                    "shapes of event and not the events, so lower it or use 'auto'"
                )
        if self.has_bank and (self.method != "roco" or self.prior != "sparse"):
            raise ValueError(
                "n_kernels and sensor_axis are for sparse events under method='roco'; photographs "
                "and the reference methods have one kernel, so drop these options"
            )

    @property
    def has_bank(self) -> bool:
        """Whether there are several kernels or sensors, so that a kernel is `(K, S, *size)`."""
        return self.n_kernels is not None or self.has_sensors

    @property
    def most_kernels(self) -> int:
        """The number of kernels to make room for."""
        return _MOST_KERNELS if self.n_kernels == "auto" else int(self.n_kernels or 1)

    def shapes(self, shape: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of the whole signal and of the kernel, for `(C, *space)` data."""
        grid = self.geometry.grid(shape[1:])
        if not self.has_bank:
            return (shape[0], *grid), self.kernel_size
        return (self.most_kernels, *grid), (self.most_kernels, shape[0], *self.kernel_size)

    def public_shape(self, sensors: int) -> tuple[int, ...]:
        """The shape of one problem's kernel, with only the axes that the user asked for."""
        count = () if self.n_kernels is None else (self.most_kernels,)
        return (*count, *[sensors] * self.has_sensors, *self.kernel_size)

    def check_takes_kernel(self) -> None:
        """Raise an error if the method cannot use a known or an initial kernel."""
        if self.method != "roco":
            raise ValueError(f"method={self.method!r} takes no kernel; use method='roco'")

    @cached_property
    def geometry(self) -> Geometry:
        """How the kernel lies on the data."""
        return Geometry(self.kernel_size, self.boundary, self.origin)


NAMES = tuple(
    field.name for field in fields(Options) if field.name not in ("kernel_size", "has_sensors")
)


def axes_to_size(kernel_size: Any, default_axes: int) -> int:
    """How many axes the kernel has, if its size is to be found; and otherwise zero."""
    if kernel_size is None or isinstance(kernel_size, str):
        kernel_size = [kernel_size or "auto"] * default_axes
    words = [
        size
        for size in np.ravel(np.array(checks.plain(kernel_size), object))
        if isinstance(size, str)
    ]
    if words and (set(words) != {"auto"} or len(words) != len(kernel_size)):
        raise TypeError(
            f"kernel_size takes whole numbers, or 'auto' on every axis; got {kernel_size}"
        )
    return len(words)


def resolve(
    kernel_size: Any,
    kernel: Any,
    initial_kernel: Any,
    given: dict[str, Any],
    has_sensors: bool = False,
) -> Options:
    """The checked `Options`, from those `given`.

    Without a `kernel_size`, the known or initial kernel gives it.
    """
    for name in given.keys() - set(NAMES):
        close = difflib.get_close_matches(
            name, [*NAMES, "preset", "kernel_size", "channel_axis", "sensor_axis"]
        )
        hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(NAMES)}"
        raise TypeError(f"deconvolve has no option {name!r}; {hint}")
    if kernel is not None and initial_kernel is not None:
        raise ValueError("kernel is known and initial_kernel is a guess; pass only one of them")
    guide = initial_kernel if kernel is None else kernel
    leading = (given.get("n_kernels") is not None) + has_sensors
    if kernel_size is None:
        if guide is None:
            raise TypeError("a layer needs kernel_size, such as 10 or (9, 9), or a known kernel")
        kernel_size = as_tensor(guide, "kernel").shape[leading:]
        if not kernel_size:
            raise ValueError("the kernel needs a first axis for n_kernels, then one for sensors")
    options = Options(checks.kernel_size(kernel_size), **given, has_sensors=has_sensors)
    if guide is not None and options.n_kernels == "auto":
        axis = -len(options.kernel_size) - leading
        options = replace(options, n_kernels=(1, *as_tensor(guide, "kernel").shape)[axis])
    if guide is not None:
        options.check_takes_kernel()
    return options
