"""How a kernel lies on the data, and convolution as a linear operator A on the matrix Z = h xᵀ.

Shapes: data is `(B, C, *space)`, a signal `(B, C, *grid)`, a kernel `(B, *kernel_size)`, and a
lifted matrix `(B, M, L)`, with one row per tap and one column per sample of the signal. That is
the transpose of the paper's Z.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.common import checks
from rocotorch.common.choices import BOUNDARIES, ORIGINS

Array = TypeVar("Array", Tensor, np.ndarray)


@dataclass(frozen=True)
class Geometry:
    """How a kernel lies on the data: y[n] = Σₖ h[k] x[n − k + lag_zero].

    Under an open boundary the signal lives on a grid that is `kernel_size − 1` longer than the
    data, because samples just outside the crop still reach into it.
    """

    kernel_size: tuple[int, ...]
    boundary: str = "open"
    origin: str = "center"

    def __post_init__(self) -> None:
        checks.choice("boundary", self.boundary, BOUNDARIES)
        checks.choice("origin", self.origin, ORIGINS)

    @property
    def ndim(self) -> int:
        """The number of axes that are convolved."""
        return len(self.kernel_size)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those axes, counted from the end."""
        return tuple(range(-self.ndim, 0))

    @property
    def taps(self) -> int:
        """The number of values in a kernel, M."""
        return math.prod(self.kernel_size)

    @property
    def circular(self) -> bool:
        """Whether the data wraps around."""
        return self.boundary == "circular"

    @property
    def lag_zero(self) -> tuple[int, ...]:
        """The index of the tap that leaves a sample where it is, on each axis."""
        return tuple(size // 2 if self.origin == "center" else 0 for size in self.kernel_size)

    @property
    def margins(self) -> tuple[tuple[int, int], ...]:
        """How far the signal's grid reaches before and after the data, per axis."""
        if self.circular:
            return ((0, 0),) * self.ndim
        return tuple((k - 1 - o, o) for k, o in zip(self.kernel_size, self.lag_zero, strict=True))

    def grid(self, space: Sequence[int]) -> tuple[int, ...]:
        """The shape of the signal's grid, for data of the shape `space`."""
        return tuple(n + a + b for n, (a, b) in zip(space, self.margins, strict=True))


def last_axes(parts: Iterable[Any]) -> Any:
    """The index that applies `parts` to an array's last axes."""
    return (..., *parts)


def crop(signal: Array, geometry: Geometry) -> Array:
    """Drop the unobserved margins of a signal."""
    return signal[last_axes([slice(a, -b or None) for a, b in geometry.margins])]


def extend(data: Tensor, geometry: Geometry, mode: str = "constant") -> Tensor:
    """Pad data to the signal's grid."""
    if geometry.circular:
        return data
    return F.pad(data, [side for pair in reversed(geometry.margins) for side in pair], mode=mode)


def outer(signal: Tensor, kernel: Tensor) -> Tensor:
    """Lift a signal and a kernel to Z = h xᵀ."""
    return kernel.flatten(1).unsqueeze(2) * signal.flatten(1).unsqueeze(1)


def collapse(lifted: Tensor, geometry: Geometry, space: Sequence[int]) -> Tensor:
    """Apply A: shift each tap's row by its lag and add the rows, so that A(h xᵀ) = x ∗ h."""
    total = lifted.reshape(lifted.shape[0], *geometry.kernel_size, -1, *geometry.grid(space))
    for axis, lag_zero in zip(geometry.axes, geometry.lag_zero, strict=True):
        rows = total.unbind(1)
        if geometry.circular:
            shifted = [row.roll(k - lag_zero, axis) for k, row in enumerate(rows)]
        else:
            shifted = [row.narrow(axis, k, space[axis]) for k, row in enumerate(rows[::-1])]
        total = sum(shifted[1:], start=shifted[0])
    return total


def spread(data: Tensor, geometry: Geometry) -> Tensor:
    """Apply Aᵀ: give each tap a copy of the data, shifted back by its lag. A Aᵀ = M·I."""
    copies = data
    for axis in reversed(geometry.axes):
        taps, length = geometry.kernel_size[axis], data.shape[axis]
        if geometry.circular:
            before = geometry.lag_zero[axis]
            tail = copies.narrow(axis, length - before, before)
            padded = torch.cat([tail, copies, copies.narrow(axis, 0, taps - 1 - before)], axis)
        else:
            padded = F.pad(copies, [0, 0] * (-axis - 1) + [taps - 1, taps - 1])
            length += taps - 1
        copies = torch.stack([padded.narrow(axis, k, length) for k in range(taps)], 1)
    return copies.reshape(data.shape[0], geometry.taps, -1)


def wrapped(indices: Tensor, length: int) -> Tensor:
    """The indices modulo a length. ONNX can take a length that is left free only as a tensor."""
    return indices % indices.new_full([1], length)
