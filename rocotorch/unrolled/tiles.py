"""Deblurring large frames in tiles, so that the memory does not grow with their size.

The kernel is found on the frame's busiest part, and each tile is then restored with it.
"""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rocotorch.core import regions
from rocotorch.results.result import Result

_LARGE = 1_500_000  # pixels, which take about 500 MB whole
_PART, _TILE = 1000, 640  # pixels a side: ample to find a kernel on; and small enough for the cache
_OVERLAP = 3  # kernels, as a tile's restoration is poorer within one of its rim

_MOST_WITH_GRADIENT = 2_000_000  # pixels; `"text"` then saves 10 kB for each
_CHECKPOINT_SAVING = 4  # checkpointing allows at least this many times more


def are_needed(y: Tensor) -> bool:
    """Whether `(B, C, height, width)` frames are large. A compiled graph takes them whole."""
    return not torch.compiler.is_compiling() and math.prod(y.shape[2:]) > _LARGE


def solve(
    whole: Callable[..., Result[Tensor]], y: Tensor, kernel: Tensor | None, guess: Tensor | None
) -> Result[Tensor]:
    """The result of the function `whole` on large frames. The kernels are `(B, *size)`."""
    given = [[None] * len(y) if each is None else each.split(1) for each in (kernel, guess)]
    results = [_of_frame(whole, *one) for one in zip(y.split(1), *given, strict=True)]
    if len(results) == 1:
        return results[0]
    columns = {f.name: [getattr(each, f.name) for each in results] for f in fields(Result)}
    joined: Any = {
        name: torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)
        for name, parts in columns.items()
        if isinstance(parts[0], (Tensor, np.ndarray))
    }
    return replace(results[0], **joined)


def _of_frame(
    whole: Callable[..., Result[Tensor]], y: Tensor, kernel: Tensor | None, guess: Tensor | None
) -> Result[Tensor]:
    busiest = regions.busiest(y, _PART)
    found = whole(y[busiest], kernel, initial_kernel=guess)
    signal, fit = (torch.zeros_like(y, dtype=found.signal.dtype) for _ in range(2))
    outliers = torch.zeros_like(y, dtype=torch.bool)
    overlap = _OVERLAP * max(found.kernel.shape[1:])
    counts = [math.ceil(n / (max(_TILE, 4 * overlap) - overlap)) for n in y.shape[2:]]
    sides = [math.ceil(n / count) for n, count in zip(y.shape[2:], counts, strict=True)]
    for tile in regions.tiles(y.shape[2:], sides, [overlap // 2] * 2):
        rows, columns = (slice(int(each[0]), int(each[-1]) + 1) for each in tile.indices)
        window = ..., rows, columns
        part = whole(y[window], found.kernel, checked=False)
        # Each tile fades in over those above it and to its left, which are in place already.
        fade = _ramp(rows, overlap, signal)[:, None] * _ramp(columns, overlap, signal)
        for total, values in ((signal, part.signal), (fit, part.reconstruction)):
            total[window] += fade * (values - total[window])
        outliers[window] |= part.outliers
    if kernel is None:
        signal = _blended_like(found.signal, signal, y, busiest)
    baseline = signal.new_zeros(()).expand(y.shape)
    return replace(found, signal=signal, reconstruction=fit, baseline=baseline, outliers=outliers)


def _blended_like(blind: Tensor, signal: Tensor, y: Tensor, part: regions.Window) -> Tensor:
    """The signal, blended back toward y as far as the `blind` answer for a `part` of it was.

    The tiles treat their kernel as known, while that answer allows for its uncertainty.
    """
    wanted, made = ((x - y[part]).float().nan_to_num() for x in (blind, signal[part]))
    fraction = ((wanted * made).sum() / made.square().sum().clamp_min(1e-30)).clamp(0, 1)
    return signal.addcmul((y - signal).nan_to_num(), 1 - fraction)


def check_gradient_fits(y: Tensor, checkpointed: bool) -> None:
    """Refuse a batch whose backward pass would need more than about 20 GB."""
    pixels, limit = (
        y[:, 0].numel(),
        _MOST_WITH_GRADIENT * (_CHECKPOINT_SAVING if checkpointed else 1),
    )
    if pixels > limit:
        raise MemoryError(
            f"a gradient through {pixels / 1e6:.1f} megapixels needs too much memory; the limit "
            f"is {limit / 1e6:.0f}; call the layer under torch.no_grad(), or crop the pictures"
            + ("" if checkpointed else ", or build it with checkpoint=True")
        )


def _ramp(part: slice, overlap: int, like: Tensor) -> Tensor:
    """From zero to one over the middle third of the overlap; or all ones at the frame's edge."""
    places = torch.arange(part.stop - part.start, dtype=like.dtype, device=like.device)
    return (3 * places / overlap - 1).clamp(0, 1) if part.start else torch.ones_like(places)
