"""Transforms between a small window and the spectrum of a small grid, as matrix products.

A kernel has few taps, so padding it to the grid and taking an FFT mostly transforms zeros.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rocotorch.core.fourier import Fourier

_MOST_MATRIX_ENTRIES = 2**16  # taps times samples; beyond this the FFT is faster


@dataclass(frozen=True, eq=False)
class SmallFourier(Fourier):
    """`Fourier`, with `response`, `taps` and `lags` as products with fixed matrices."""

    of_taps: Tensor  # (taps, 2 · frequencies), with real and imaginary parts interleaved
    to_taps: Tensor
    to_lags: Tensor  # (frequencies, lags), for a real spectrum

    def response(self, kernel: Tensor) -> Tensor:
        parts = kernel.flatten(1) @ self.of_taps
        return torch.view_as_complex(parts.view(-1, 1, *_spectrum_shape(self.lengths), 2))

    def taps(self, spectrum: Tensor) -> Tensor:
        parts = torch.view_as_real(spectrum).flatten(-self.geometry.ndim - 1)
        return (parts @ self.to_taps).unflatten(-1, self.geometry.kernel_size)

    def lags(self, spectrum: Tensor) -> Tensor:
        sizes = [2 * size - 1 for size in self.geometry.kernel_size]
        return (spectrum.flatten(-len(sizes)) @ self.to_lags).unflatten(-1, sizes)


def fastest(fourier: Fourier, like: Tensor) -> Fourier:
    """A `SmallFourier` if the sizes are small and fixed, and otherwise the given transforms."""
    geometry, lengths = fourier.geometry, fourier.lengths
    is_fixed = all(isinstance(length, int) for length in lengths)
    if not is_fixed or geometry.taps * math.prod(lengths) > _MOST_MATRIX_ENTRIES:
        return fourier
    sizes = geometry.kernel_size
    tap_phases = _phases(lengths, [-o for o in geometry.lag_zero], sizes, like)
    lag_phases = _phases(lengths, [1 - k for k in sizes], [2 * k - 1 for k in sizes], like)
    # The inverse counts twice each frequency whose mirror image a real transform leaves out.
    columns = torch.arange(lengths[-1] // 2 + 1, device=like.device)
    weights = (1 + (2 * columns % lengths[-1] != 0).to(like.dtype)) / math.prod(lengths)
    weights = weights.expand(_spectrum_shape(lengths)).flatten()
    basis = torch.stack([tap_phases.cos(), -tap_phases.sin()], 2)
    inverses = (basis * weights[:, None]).flatten(1).T, (lag_phases.cos() * weights).T
    return SmallFourier(geometry, fourier.grid, lengths, basis.flatten(1), *inverses)


def _spectrum_shape(lengths: Sequence[int]) -> tuple[int, ...]:
    return *lengths[:-1], lengths[-1] // 2 + 1


def _phases(
    lengths: Sequence[int], first: Sequence[int], counts: Sequence[int], like: Tensor
) -> Tensor:
    """`(positions, frequencies)` in radians, for `counts` positions from `first` on each axis."""
    total = like.new_zeros(1, 1)
    for n, start, count, kept in zip(lengths, first, counts, _spectrum_shape(lengths), strict=True):
        positions = torch.arange(start, start + count, device=like.device)
        turns = (positions[:, None] * torch.arange(kept, device=like.device) % n).to(like.dtype)
        total = total[:, None, :, None].add(turns[:, None], alpha=2 * math.pi / n)
        total = total.flatten(2).flatten(0, 1)
    return total
