"""A picture at one scale of the pyramid: shrunk, and cut down to a few regions if it is large."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core.operators import Geometry, last_axes
from rocotorch.core.proximal import nonzero
from rocotorch.core.regions import detail, windows
from rocotorch.pictures.edges.grid import PaddedData

REGIONS = 4  # of a large picture; more take longer and give the same kernel
_REGION_SAMPLES = 50_000  # samples, at least
_GROUP_SAMPLES = 120_000  # samples; on smaller arrays, threads spend their time waiting for the GIL
# A wider window while searching spares a lopsided kernel, but admits more noise.
_WINDOW_MARGIN = 1.15
TYPICAL_BLUR = 32  # pixels: the longest window for which the search's constants were chosen
# A long motion blur is faint at its ends, which the window's rim must stay clear of.
_LONG_WINDOW_MARGIN = 1.65
# Fraction of the samples that a shrunk one averages; with fewer, it is nearly exact.
_CLIPPED_FRACTION = 0.4


def region_shape(space: Sequence[int], kernel_size: Sequence[int]) -> tuple[int, ...]:
    """The shape of the regions that a large picture's kernel is found on."""
    least = round(_REGION_SAMPLES ** (1 / len(space)))
    return tuple(min(n, max(least, 5 * k)) for n, k in zip(space, kernel_size, strict=True))


def regions_at(
    scale: float, y: Tensor, clipped: Tensor | None, reach: Sequence[float], boundary: str
) -> list[PaddedData]:
    """The `(B, 1, *space)` pictures shrunk by `scale`; if still large, the parts with most edges.

    Regions come as the channels of a few groups, each large enough to be worth a thread.
    """
    space = [max(round(n * scale), 1) for n in y.shape[2:]]
    small = shrunk(y, space)
    if clipped is not None:
        clipped = shrunk(clipped.float(), space) > _CLIPPED_FRACTION
    sizes = tuple(
        min(
            math.ceil(scale * max(_WINDOW_MARGIN * k, _LONG_WINDOW_MARGIN * (k - TYPICAL_BLUR / 3)))
            | 1,
            n - 1 | 1,
        )
        if k > 1
        else 1
        for k, n in zip(reach, space, strict=True)
    )
    region = region_shape(space, sizes)
    if math.prod(space) <= REGIONS * math.prod(region):
        return [PaddedData(small, Geometry(sizes, boundary), clipped)]

    candidates = windows(space, region)
    exact = small if clipped is None else small.masked_fill(clipped, torch.nan)
    best = detail(exact, candidates).topk(REGIONS).indices

    def cut(pictures: Tensor, choices: Tensor) -> Tensor:
        pairs = zip(pictures, choices.tolist(), strict=True)
        return torch.stack(
            [torch.cat([each[last_axes(candidates[i])] for i in own]) for each, own in pairs]
        )

    return [
        PaddedData(
            cut(small, group), Geometry(sizes), None if clipped is None else cut(clipped, group)
        )
        for group in best.chunk(math.ceil(REGIONS * math.prod(region) / _GROUP_SAMPLES), 1)
    ]


def strong_gradient(regions: Sequence[PaddedData]) -> Tensor:
    """`(B,)`: the height of a strong edge: the mean of the steepest 2% of the gradients."""
    sizes = torch.cat(
        [(data.clear * data.gradients).abs().movedim(1, 0).flatten(1) for data in regions], 1
    )
    clear = torch.cat([data.clear.flatten(1) for data in regions], 1).sum(1, keepdim=True)
    count = len(regions[0].axes) * clear // 50 + 1
    steepest = sizes.topk(sizes.shape[1] // 50 + 1).values
    counted = torch.arange(steepest.shape[1], device=sizes.device) < count
    return nonzero((counted * steepest).sum(1) / count.squeeze(1))


def shrunk(y: Tensor, space: list[int]) -> Tensor:
    """The pictures resampled to `space`. A sample is missing if most that it averages are."""
    known = ~y.isnan()
    y = y if known.all() else torch.cat([y.nan_to_num(), known.to(y.dtype)], 1)
    for axis, length in reversed(list(enumerate(space, 2))):
        if length != y.shape[axis]:
            lines = y.movedim(axis, -1)
            rows = lines.reshape(1, 1, -1, lines.shape[-1])
            rows = F.interpolate(rows, (rows.shape[2], length), mode="bilinear", antialias=True)
            y = rows.reshape(*lines.shape[:-1], length).movedim(-1, axis)
    return y if y.shape[1] == 1 else torch.where(y[:, 1:] > 0.5, y[:, :1] / y[:, 1:], torch.nan)
