"""First kernels that are cut from the data, around its strongest events."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core import bank, window
from rocotorch.core.fourier import Fourier
from rocotorch.core.operators import Geometry, wrapped
from rocotorch.core.proximal import per_sample, unit

_PEAKS, _CANDIDATES = 1024, 32  # windows to look at, and of those, to compare for each kernel
# A fraction of a window's energy: noise and timing make copies of one event differ this much.
_COPY_DIFFERENCE = 0.01
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and stand in for random numbers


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

    index, stride = wrapped(place // math.prod(grid), y.shape[1]), 1
    index = index.view(*place.shape, *[1] * len(space)) * math.prod(grid)
    for axis in geometry.axes[::-1]:
        lags = torch.arange(sizes[axis], device=y.device) - sizes[axis] // 2
        centre = wrapped(place // stride, grid[axis]).view(*place.shape, *[1] * len(space))
        index = index + wrapped(centre + lags.view(-1, *[1] * (-axis - 1)), grid[axis]) * stride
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
    cost = (1 + _COPY_DIFFERENCE - bank.cosines(windows.detach(), windows.detach()).square()).log()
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
