"""Moving an iterate between the kernel's own window and a wider one.

A run that works in a window of exactly the kernel's size often ends on a kernel that is shifted and
cut off. So runs on spikes work in a window twice as wide, which is cropped at the end.
"""

from dataclasses import replace

import torch.nn.functional as F
from torch import Tensor

from rocotorch.core import bank, window
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.iterate import Iterate

_TAP_PRICE = 3  # a tap with less energy than this many variances of its error may be cropped off


def widened(geometry: Geometry, space: list[int]) -> Geometry:
    """The window that the runs work in: twice the kernel's, but no longer than circular data."""
    sizes = [2 * size if size > 1 else 1 for size in geometry.kernel_size]
    if geometry.circular:
        sizes = [size if size <= n else int(n) for size, n in zip(sizes, space, strict=True)]
    return Geometry(tuple(sizes), geometry.boundary)


def corners(kernels: Tensor, geometry: Geometry, price: Tensor | float = 0) -> list[Tensor]:
    """`window.corners` by the energy of a bank's kernels: `(B, K)` for each axis."""
    found = window.corners(kernels.detach().square().flatten(0, 1), geometry, price)
    return [corner.view(kernels.shape[:2]) for corner in found]


def cropped(state: Iterate, geometry: Geometry, price: Tensor | float = 0) -> Iterate:
    """The iterate in the narrower window of `geometry`, with each signal moved to match.

    The kernel is centred as far as that drops only taps that the noise hides, or that are worth
    less than `price`.
    """
    wide, (signal, kernels) = state.form.geometry, bank.normalized(*state.as_bank())
    signal = signal.transpose(1, 2)
    energy = signal.detach().flatten(2).square().sum(2, keepdim=True)
    tap_variance = per_sample(state.noise.detach().square(), energy) / energy.clamp_min(1e-12)
    price = price + _TAP_PRICE * tap_variance
    grid = geometry.grid(state.data.y.shape[2:])
    for axis, corner in zip(
        wide.axes, corners(kernels, geometry, price.flatten(0, 1)), strict=True
    ):
        size = geometry.kernel_size[axis]
        shift = _signal_shift(wide, geometry, axis) - corner
        kernels = kernels.gather(axis, window.index(corner, size, axis, kernels))
        signal = signal.gather(axis, window.index(shift, grid[axis], axis, signal))
    state = state.with_bank(signal.transpose(1, 2), kernels)
    return state._replace(form=replace(state.form, geometry=geometry))


def widened_to(state: Iterate, wide: Geometry) -> Iterate:
    """The same fit in the wider window of `wide`. It undoes `cropped`."""
    geometry, signal = state.form.geometry, state.signal
    grid = wide.grid(state.data.y.shape[2:])
    signal = F.pad(signal, [n for a in wide.axes[::-1] for n in (0, grid[a] - signal.shape[a])])
    corner = [wide.kernel_size[a] // 2 - geometry.kernel_size[a] // 2 for a in wide.axes]
    shifts = [_signal_shift(wide, geometry, a) - corner[a] for a in wide.axes]
    return state._replace(
        signal=signal.roll(shifts, wide.axes),
        kernel=window.padded(state.kernel, wide.kernel_size),
        form=replace(state.form, geometry=wide),
    )


def _signal_shift(wide: Geometry, narrow: Geometry, axis: int) -> int:
    """Where the narrow window's grid begins on the wide one's, if both windows begin together."""
    if wide.circular:
        return wide.lag_zero[axis] - narrow.lag_zero[axis]
    return wide.kernel_size[axis] - narrow.kernel_size[axis]
