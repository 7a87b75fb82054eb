"""Resizing and cleaning batches of non-negative kernels, `(B, *kernel_size)`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rocotorch.core import window
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import nonzero, per_sample

_PEDESTAL = 2  # times the rim's upper quartile: nearly all of the noise, in dense text too
# Moving a kernel off its centre moves the picture, so that must save this fraction of the kernel:
_SHIFT_COST_PER_TAP, _SHIFT_COST = 0.005, 0.04  # for each tap, and for moving at all
_SPECK_REACH = 2  # taps on each side; a path is longer than this, and a speck is not


def radius(kernel: Tensor) -> Tensor:
    """`(B,)`: each kernel's standard deviation about its centroid, in taps."""
    variance = kernel.new_zeros(())
    for axis in range(1, kernel.ndim):
        mass, lags = window.profile(kernel, axis), _lags(kernel.shape[axis], kernel)
        variance = variance + mass @ lags.square() - (mass @ lags).square()
    return variance.relu().sqrt()


def _lags(size: int, like: Tensor) -> Tensor:
    return window.places(size, like) - size // 2


def mixed(kernel: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """Apply a `(B, new, old)` matrix along one axis."""
    return torch.einsum("bno,bo...->bn...", matrix, kernel.movedim(axis, 1)).movedim(1, axis)


def normalized(kernel: Tensor, fallback: Tensor) -> Tensor:
    """The kernels scaled to sum to one, with `fallback` in place of any that is empty."""
    total = per_sample(kernel.flatten(1).sum(1), kernel)
    return torch.where(total > 0, kernel / nonzero(total), fallback)


def resampled(kernel: Tensor, sizes: Sequence[int], zoom: float = 1) -> Tensor:
    """The kernels stretched by `zoom` into a window of `sizes`, with the centroid at lag zero.

    Keeping the centroid there keeps the picture in place.
    """
    original = kernel
    for axis, size in enumerate(sizes, 1):
        old = _lags(kernel.shape[axis], kernel)
        centroid = (window.centroid(original, axis) - old.shape[0] // 2).unsqueeze(2)
        distance = (_lags(size, kernel).unsqueeze(1) / zoom + centroid - old).abs()
        # Lanczos's interpolation keeps a path thin through many small moves.
        lanczos = distance.sinc() * (distance / 2).sinc() * (distance < 2)
        linear = (1 - distance * min(zoom, 1)).relu()  # wider when shrinking, to miss no tap
        kernel = mixed(kernel, axis, lanczos if zoom == 1 else linear)
    return normalized(kernel.relu(), window.impulse(Geometry(tuple(sizes)), kernel))


def without_pedestal(kernel: Tensor) -> Tensor:
    """The kernels less their background, which is read off the rim of the window."""
    wide = [axis for axis in range(1, kernel.ndim) if kernel.shape[axis] > 4]
    ends = [kernel.select(axis, end).reshape(len(kernel), -1) for axis in wide for end in (0, -1)]
    if not ends:
        return kernel
    return (kernel - per_sample(_PEDESTAL * torch.cat(ends, 1).quantile(0.75, 1), kernel)).relu()


def pruned(kernel: Tensor, faint: Tensor, speck: Tensor, fallback: Tensor) -> Tensor:
    """The kernels without their faint taps and isolated specks, scaled to sum to one.

    A tap goes if it is below `faint` times the highest, or if the mass around it is below `speck`
    times the most that any tap has around it.
    """
    kernel = kernel * (kernel > per_sample(faint * kernel.flatten(1).amax(1), kernel))
    nearby = kernel
    for axis in range(1, kernel.ndim):
        lags = _lags(kernel.shape[axis], kernel)
        band = ((lags.unsqueeze(1) - lags).abs() <= _SPECK_REACH).to(kernel.dtype)
        nearby = mixed(nearby, axis, band[None])
    kernel = kernel * (nearby > per_sample(speck * nearby.flatten(1).amax(1), kernel))
    return normalized(kernel, fallback)


def cropped(kernel: Tensor, sizes: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The kernel centred in a window of `sizes`, and the fraction of it that lay outside."""
    geometry, total = Geometry(tuple(sizes)), kernel.flatten(1).sum(1)
    kernel = window.padded(
        kernel, [n + 2 * k for n, k in zip(kernel.shape[1:], sizes, strict=True)]
    )
    corners = window.corners(kernel, geometry, _SHIFT_COST_PER_TAP, _SHIFT_COST)
    for axis, corner in zip(geometry.axes, corners, strict=True):
        kernel = kernel.gather(axis, window.index(corner, sizes[axis], axis, kernel))
    lost = 1 - kernel.flatten(1).sum(1) / nonzero(total)
    return normalized(kernel, window.impulse(geometry, kernel)), lost
