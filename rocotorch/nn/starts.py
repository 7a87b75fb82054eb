"""`starts=`: begin from several windows of the data, and keep the run that describes it best.

A run that works in a window of exactly the kernel's size often ends on a kernel that is shifted and
cut off. So the runs work in a window twice as wide, which is cropped at the end.
"""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core import bank, window
from rocotorch.core.fourier import Fourier
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import per_sample, unit
from rocotorch.nn.state import Iterate

_PEAKS, _CANDIDATES = 1024, 32  # windows to look at, and of those, to compare for each kernel
_ALIKE = 0.01  # of a window's energy: noise and timing make copies of one event differ this much
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and stand in for random numbers
SIGNIFICANCE = 3  # deviations of the noise, at which a sample counts as half an atom
_PLACE = 7  # twice the nats that say where an atom is, when one sample in twelve holds one
_TAP_PRICE = 3  # variances of a tap's error; a fainter tap may be dropped to centre the kernel


def widened(geometry: Geometry, space: list[int]) -> Geometry:
    """The window that the runs work in: twice the kernel's, but no longer than circular data."""
    sizes = [2 * size if size > 1 else 1 for size in geometry.kernel_size]
    if geometry.circular:
        sizes = [size if size <= n else int(n) for size, n in zip(sizes, space, strict=True)]
    return Geometry(tuple(sizes), geometry.boundary)


def first_kernels(y: Tensor, geometry: Geometry, starts: int, kernels: int) -> Tensor:
    """The kernels to start from, `(B, starts, K, S, *kernel_size)`, at unit norm.

    They are windows of the `(B, C, S, *space)` data.
    """
    if kernels == 1:
        chosen = _strongest_windows(y, geometry, starts)[0][:, :, None]
    else:
        chosen = _typical_windows(*_strongest_windows(y, geometry, _PEAKS), starts, kernels)
    taps = chosen.flatten(3).flatten(0, 2)
    return unit(taps, torch.ones_like(taps)).view(chosen.shape)


def _strongest_windows(y: Tensor, geometry: Geometry, count: int) -> tuple[Tensor, Tensor]:
    """`(B, count, S, *kernel_size)` windows around peaks of the energy, and each one's energy.

    If the data has too few peaks, the rest are windows beside them, and count as empty.
    """
    sizes, space = geometry.kernel_size, y.shape[3:]
    periodic = Geometry(sizes, "circular")
    padded = y if geometry.circular else F.pad(y, [n for k in sizes[::-1] for n in (0, k)])
    taper = y.new_ones(())  # it centres an event that is shorter than the window
    for size in sizes:
        taper = taper[..., None] * (math.pi * (window.places(size, y) + 0.5) / size).sin()
    fourier = Fourier.around(padded, periodic)
    energy = fourier.filter(padded.detach().square().sum(2), fourier.response(taper[None]).conj())
    is_peak = energy >= bank.running_max(energy, [size // 2 for size in sizes])
    top = per_sample(energy.flatten(1).amax(1), energy)
    score, grid = torch.where(is_peak, energy, energy - top).flatten(1), padded.shape[3:]
    score = F.pad(score, [0, count], value=-math.inf)  # more starts than samples repeat one
    strength, place = score.topk(count)

    index, stride = place // math.prod(grid) % y.shape[1], 1
    index = index.view(*place.shape, *[1] * len(space)) * math.prod(grid)
    for axis in geometry.axes[::-1]:
        lags = torch.arange(sizes[axis], device=y.device) - sizes[axis] // 2
        centre = (place // stride % grid[axis]).view(*place.shape, *[1] * len(space))
        index = index + (centre + lags.view(-1, *[1] * (-axis - 1))) % grid[axis] * stride
        stride = stride * grid[axis]
    samples = padded.transpose(1, 2).flatten(2)
    windows = samples.gather(2, index.flatten(1)[:, None].expand(-1, y.shape[2], -1))
    return windows.unflatten(2, (count, *sizes)).transpose(1, 2), strength.relu()


def _typical_windows(windows: Tensor, energy: Tensor, starts: int, kernels: int) -> Tensor:
    """For each start, windows that between them resemble the most others, at their best shifts.

    They are chosen greedily, as k-medoids begins. Each start may choose from a different half.
    """
    count = min(_CANDIDATES * (kernels + 1), _PEAKS)
    ranks, peaks = window.places(count, energy), (energy > 0).sum(1, keepdim=True)
    ranks = (ranks + (peaks - count).relu() * (ranks / count).square()).long()  # mostly strong ones
    sample = torch.arange(windows.shape[0], device=windows.device)[:, None]
    windows, counted = windows[sample, ranks], energy[sample, ranks] > 0
    # The logarithm rewards close likeness, which a chance overlap of two events never has.
    cost = (1 + _ALIKE - bank.cosines(windows.detach(), windows.detach()).square()).log()
    others = counted[:, None] & ~torch.eye(count, dtype=torch.bool, device=windows.device)
    cost = cost.where(others, 0)
    turns = (
        window.places(starts, energy)[:, None] * (window.places(count, energy) + 1) * _GOLDEN
    ) % 1
    free, least, chosen = (turns < 0.5)[None], torch.zeros_like(cost[:, :1]), []
    for _ in range(kernels):
        totals = least[:, :, None].minimum(cost[:, None]).sum(3)
        totals = totals + 1e-4 * window.places(count, totals)  # so that rounding breaks no tie
        chosen.append(totals.where(free, math.inf).argmin(2))
        least = least.minimum(cost[sample, chosen[-1]])
        free = free & (torch.arange(count, device=windows.device) != chosen[-1][..., None])
    return windows[sample[..., None], torch.stack(chosen, 2)]


def description_length(state: Iterate, residual: Tensor | None = None) -> Tensor:
    """`(B,)`: a smooth form of `rocotorch.noise.description`, which can serve as a loss.

    An atom costs its place, and its height to the precision of the noise.
    """
    residual = state.residual() if residual is None else residual
    samples = state.data.seen.flatten(1).sum(1).clamp_min(1)
    floor = (1e-3 * state.scale).square()  # below this, runs differ only in how far they converged
    variance = residual.flatten(1).square().sum(1) / samples + floor
    signal = bank.normalized(*state.as_bank())[0]
    heights = signal.flatten(1).square() / variance[:, None]
    atoms = heights.log1p() + _PLACE * heights / (heights + SIGNIFICANCE**2)
    return samples * variance.log() + atoms.sum(1)


def best_start(state: Iterate, starts: int) -> Iterate:
    """Each sample's run with the shortest description."""
    if starts == 1:
        return state
    with torch.no_grad():
        best = description_length(state).view(-1, starts).argmin(1)
    return selected(state, best + starts * torch.arange(best.shape[0], device=best.device))


def selected(state: Iterate, rows: Tensor) -> Iterate:
    """The iterate with only these `rows` of its batch. The duals and the memory are dropped."""
    fields = {name: getattr(state, name)[rows] for name in ("signal", "kernel", "noise", "scale")}
    data = Observation(*[part[rows] for part in state.data])
    baseline = None if state.baseline is None else state.baseline[rows]
    return state._replace(**fields, data=data, baseline=baseline, admm=None, memory=None)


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
    tap_variance = per_sample(state.noise.detach().square(), energy) / (energy + 1e-12)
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
