"""Convolution, and its lifting to a linear operator on the matrix Z = h xᵀ.

Shapes: data is `(B, C, *space)`, a signal `(B, C, *grid)`, a kernel `(B, *kernel_size)`, and a
lifted matrix `(B, M, L)`, with one row per tap and one column per sample of the signal. That is
the transpose of the paper's Z.
"""

import itertools
import math
import operator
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
_MOST_TAPS_SUMMED_DIRECTLY = 64  # beyond this the FFT is far faster
_FAST_LENGTHS = sorted(
    n
    for a in range(31)
    for b in range(19)
    for c in range(13)
    if 4 <= (n := 2**a * 3**b * 5**c) <= 2**30
)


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
        return len(self.kernel_size)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-self.ndim, 0))

    @property
    def taps(self) -> int:
        return math.prod(self.kernel_size)

    @property
    def circular(self) -> bool:
        return self.boundary == "circular"

    @property
    def lag_zero(self) -> tuple[int, ...]:
        return tuple(size // 2 if self.origin == "center" else 0 for size in self.kernel_size)

    @property
    def margins(self) -> tuple[tuple[int, int], ...]:
        """How far the signal's grid reaches before and after the data, per axis."""
        if self.circular:
            return ((0, 0),) * self.ndim
        return tuple((k - 1 - o, o) for k, o in zip(self.kernel_size, self.lag_zero, strict=True))

    def grid(self, space: Sequence[int]) -> tuple[int, ...]:
        return tuple(n + a + b for n, (a, b) in zip(space, self.margins, strict=True))


def last_axes(parts: Iterable[Any]) -> Any:
    """The index that applies `parts` to an array's last axes."""
    return (..., *parts)


def with_axis(values: Tensor, axis: int) -> Tensor:
    """`unsqueeze`, written as a view, because ONNX can do only that with complex values."""
    return values.view(*values.shape[:axis], 1, *values.shape[axis:])


def crop(signal: Array, geometry: Geometry) -> Array:
    """Drop the unseen margins of a signal."""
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


def transfer(kernel: Tensor, geometry: Geometry, grid: Sequence[int]) -> Tensor:
    """The kernel's real FFT on `grid`, with its origin at lag zero."""
    padding = [side for a in reversed(geometry.axes) for side in (0, grid[a] - kernel.shape[a])]
    padded = F.pad(kernel, padding).roll([-o for o in geometry.lag_zero], geometry.axes)
    return torch.fft.rfftn(padded, dim=geometry.axes)


def power(spectrum: Tensor) -> Tensor:
    """The squared magnitude, with a finite gradient at zero."""
    real, imaginary = torch.view_as_real(spectrum.resolve_conj()).unbind(-1)
    return real.square().addcmul(imaginary, imaginary)


def filtered(signal: Tensor, response: Tensor, geometry: Geometry) -> Tensor:
    """Multiply the signal's spectrum by `response`."""
    spectrum = torch.fft.rfftn(signal, dim=geometry.axes) * response
    return torch.fft.irfftn(spectrum, s=signal.shape[-geometry.ndim :], dim=geometry.axes)


def blur(signal: Tensor, kernel: Tensor, geometry: Geometry) -> Tensor:
    """Convolve a signal on its grid, giving data. Leading axes broadcast."""
    if geometry.taps > _MOST_TAPS_SUMMED_DIRECTLY:
        response = transfer(kernel, geometry, signal.shape[-geometry.ndim :])
        return crop(filtered(signal, response, geometry), geometry)
    # Unlike the FFT, the direct sum keeps exact zeros exact.
    total = signal.new_zeros(())
    for tap in itertools.product(*[range(size) for size in geometry.kernel_size]):
        lag = [k - o for k, o in zip(tap, geometry.lag_zero, strict=True)]
        weight = kernel[last_axes([slice(k, k + 1) for k in tap])]
        total = total + weight * signal.roll(lag, geometry.axes)
    return crop(total, geometry)


def fast_length(length: int) -> int:
    """The least length from here on with no prime factor above 5. Unlike SciPy's, it traces."""
    if isinstance(length, torch.SymInt):  # `torch.export` leaves it free, so it is looked up later
        table = torch.tensor(_FAST_LENGTHS, device="cpu")
        found: Any = table.where(table >= length, _FAST_LENGTHS[-1]).amin().item()
        torch._check(found >= 4)
        torch._check(found >= length)
        return found
    length = operator.index(length)  # a compiler then fixes the size, which int() would leave free
    while pow(30, length.bit_length(), length):
        length += 1
    return length


@dataclass(frozen=True)
class Fourier:
    """Real FFTs of signals on a `grid`, at `lengths` padded for speed where that is harmless."""

    geometry: Geometry
    grid: tuple[int, ...]
    lengths: tuple[int, ...]

    @classmethod
    def around(cls, signal: Tensor, geometry: Geometry) -> "Fourier":
        grid = tuple(signal.shape[-geometry.ndim :])
        return cls(geometry, grid, grid if geometry.circular else tuple(map(fast_length, grid)))

    def forward(self, signal: Tensor) -> Tensor:
        axes = self.geometry.axes
        if self._pads(signal):
            signal = F.pad(
                signal, [n for a in axes[::-1] for n in (0, self.lengths[a] - signal.shape[a])]
            )
        return torch.fft.rfftn(signal, dim=axes)

    def _pads(self, signal: Tensor) -> bool:
        """Whether it may be shorter than `lengths`. Asking outright would fix an exported size."""
        pairs = zip(signal.shape[::-1], self.lengths[::-1], strict=False)
        return not all(isinstance(a, int) and isinstance(b, int) and a == b for a, b in pairs)

    def inverse(self, spectrum: Tensor) -> Tensor:
        signal = torch.fft.irfftn(spectrum, s=self.lengths, dim=self.geometry.axes)
        for axis in self.geometry.axes:
            signal = signal.narrow(axis, 0, self.grid[axis])
        return signal

    def filter(self, signal: Tensor, response: Tensor) -> Tensor:
        return self.inverse(self.forward(signal) * response)

    def response(self, kernel: Tensor) -> Tensor:
        """The spectrum of `(B, *kernel_size)` kernels, with an axis for the channels."""
        return transfer(kernel.unsqueeze(1), self.geometry, self.lengths)

    def taps(self, spectrum: Tensor) -> Tensor:
        """The inverse transform at the lags of the kernel's window."""
        return self.window(torch.fft.irfftn(spectrum, s=self.lengths, dim=self.geometry.axes))

    def window(self, lags: Tensor) -> Tensor:
        """Of values at every lag of the periodic grid, those in the kernel's window."""
        return self._at(lags, [-o for o in self.geometry.lag_zero], self.geometry.kernel_size)

    def _at(self, values: Tensor, first: Sequence[int], counts: Sequence[int]) -> Tensor:
        for axis, lag, count in zip(self.geometry.axes, first, counts, strict=True):
            lags = torch.arange(lag, lag + count, device=values.device)
            values = values.index_select(axis, lags % values.shape[axis])
        return values

    def lags(self, spectrum: Tensor) -> Tensor:
        """The inverse transform at every lag between two taps, from 1 − K to K − 1."""
        if not spectrum.is_complex():
            spectrum = torch.complex(spectrum, 0 * spectrum)
        values = torch.fft.irfftn(spectrum, self.lengths, self.geometry.axes)
        sizes = self.geometry.kernel_size
        return self._at(values, [1 - k for k in sizes], [2 * k - 1 for k in sizes])

    def roughness(self, like: Tensor) -> Tensor:
        """The squared gain of the gradient at each frequency."""
        total = like.new_zeros(())
        for axis, length in zip(self.geometry.axes, self.lengths, strict=True):
            count = length // 2 + 1 if axis == -1 else length
            turns = torch.arange(count, dtype=like.dtype, device=like.device) / length
            total = total + (2 * (torch.pi * turns).sin()).square().view(-1, *[1] * (-axis - 1))
        return total
