"""Where a kernel lies in its window.

A kernel moved one way and its signal moved the other give the same data, so the shift is a
convention. Every solver and layer chooses it from `placements`.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core.operators import Geometry, wrapped


def impulse(geometry: Geometry, like: Tensor) -> Tensor:
    """The kernel that changes nothing, once for each sample of `like`."""
    pairs = list(zip(geometry.kernel_size, geometry.lag_zero, strict=True))
    padding = [side for size, origin in pairs[::-1] for side in (origin, size - 1 - origin)]
    return F.pad(like.new_ones(like.shape[0], *[1] * geometry.ndim), padding)


def padded(kernels: Tensor, sizes: Sequence[int]) -> Tensor:
    """The kernels in the middle of a wider window, with the centre tap on its centre tap."""
    padding = []
    for old, new in zip(kernels.shape[::-1], sizes[::-1], strict=False):
        padding += [new // 2 - old // 2, new - old - (new // 2 - old // 2)]
    return F.pad(kernels, padding)


def profile(mass: Tensor, axis: int) -> Tensor:
    """`(B, taps)`: the fraction of each kernel's mass at each place along one axis."""
    sums = mass.movedim(axis, 1).unsqueeze(-1).flatten(2).sum(2)
    return sums / sums.sum(1, keepdim=True).clamp_min(1e-30)


def centroid(mass: Tensor, axis: int) -> Tensor:
    """`(B, 1)`: the index of each kernel's centre of mass along one axis."""
    fractions = profile(mass, axis)
    return (fractions * places(fractions.shape[1], fractions)).sum(1, keepdim=True)


def places(count: int, like: Tensor) -> Tensor:
    """The numbers from 0 to `count` − 1, in the type and on the device of `like`."""
    return torch.arange(count, dtype=like.dtype, device=like.device)


def placements(
    mass: Tensor, geometry: Geometry, axis: int, weight: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The effect of cutting the window of `geometry` from wider kernels, at each place on an axis.

    Returns two `(B, places)` tensors: the fraction of the `mass` that is lost, and the distance
    from lag zero to the centroid. The centroid is that of `weight`, if one is given.
    """
    size, total = geometry.kernel_size[axis], F.pad(profile(mass, axis).cumsum(1), [1, 0])
    lost = total[:, -1:] - total[:, size:] + total[:, :-size]
    centred = centroid(mass if weight is None else weight, axis) - geometry.lag_zero[axis]
    return lost, (places(lost.shape[1], lost) - centred).abs()


def corners(
    mass: Tensor, geometry: Geometry, price: Tensor | float = 0, penalty: float = 0
) -> list[Tensor]:
    """For each axis, `(B,)`: the best of the `placements`.

    Each tap of distance costs `price`, and missing lag zero at all costs `penalty`. Both are
    fractions of the mass.
    """
    price = price + 1e-6  # to break ties between windows that all hold the whole kernel
    each = [placements(mass, geometry, axis) for axis in geometry.axes]
    return [(lost + price * far + penalty * (far > 0.5)).argmin(1) for lost, far in each]


def index(corner: Tensor, size: int, axis: int, like: Tensor) -> Tensor:
    """The index that gathers `size` entries from each corner, along a negative axis of `like`.

    `corner` has the shape of the leading axes of `like`. The entries wrap around.
    """
    steps = torch.arange(size, device=corner.device).view(-1, *[1] * (-axis - 1))
    shape = list(like.shape)
    shape[axis] = size
    entries = corner.view(*corner.shape, *[1] * (like.ndim - corner.ndim)) + steps
    return wrapped(entries, like.shape[axis]).expand(shape)
