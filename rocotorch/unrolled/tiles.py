"""Deblurring large frames in tiles, so that the memory does not grow with their size.

The kernel is found on the frame's busiest part, and each tile is then restored with it.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rocotorch.results.result import Result

_LARGE = 1_500_000  # pixels, which take about 500 MB whole
_PART, _TILE = 1000, 640  # pixels a side: ample to find a kernel on; and small enough for the cache
_OVERLAP = 3  # kernels, as a tile's restoration is poorer within one of its rim

_MOST_WITH_GRADIENT = 2_000_000  # pixels; `"text"` then saves 10 kB for each
_CHECKPOINT_SAVING = 4  # checkpointing allows at least this many times more

Window = tuple[Any, slice, slice]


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
    busiest = max(_windows(y, _PART, _PART // 2), key=lambda window: _detail(y[window]))
    found = whole(y[busiest], kernel, initial_kernel=guess)
    signal, fit = (torch.zeros_like(y, dtype=found.signal.dtype) for _ in range(2))
    outliers = torch.zeros_like(y, dtype=torch.bool)
    overlap = _OVERLAP * max(found.kernel.shape[1:])
    for window in _windows(y, max(_TILE, 4 * overlap), overlap):
        tile = whole(y[window], found.kernel)
        # Each tile fades in over those above it and to its left, which are in place already.
        down, across = (_ramp(part, overlap, signal) for part in window[1:])
        for total, part in ((signal, tile.signal), (fit, tile.reconstruction)):
            total[window] += down[:, None] * across * (part - total[window])
        outliers[window] |= tile.outliers
    if kernel is None:
        signal = _as_bold_as(found.signal, signal, y, busiest)
    baseline = signal.new_zeros(()).expand(y.shape)
    return replace(found, signal=signal, reconstruction=fit, baseline=baseline, outliers=outliers)


def _as_bold_as(blind: Tensor, signal: Tensor, y: Tensor, part: Window) -> Tensor:
    """The signal, drawn back toward y as far as the `blind` answer for a `part` of it was.

    The tiles take their kernel for certain, while that answer allows for its doubt.
    """
    wanted, made = ((x - y[part]).float().nan_to_num() for x in (blind, signal[part]))
    share = ((wanted * made).sum() / made.square().sum().clamp_min(1e-30)).clamp(0, 1)
    return signal.addcmul((y - signal).nan_to_num(), 1 - share)


def _windows(y: Tensor, side: int, overlap: int) -> Iterator[Window]:
    """Windows of at most this `side` that cover the frame, and share `overlap` pixels or more."""
    along = []
    for length in y.shape[2:]:
        count = max(math.ceil((length - overlap) / (side - overlap)), 1)
        size = math.ceil((length + (count - 1) * overlap) / count)
        firsts = np.linspace(0, length - size, count).round().astype(int).tolist()
        along.append([slice(first, first + size) for first in firsts])
    return ((..., rows, columns) for rows, columns in itertools.product(*along))


def _detail(part: Tensor) -> float:
    """The slopes' mean size along the weaker axis, over a stride that a shake does not hide."""
    grey = part.detach()[..., ::8, ::8].float().mean(1)
    return min(float(grey.diff(dim=axis).abs().nan_to_num().mean()) for axis in (1, 2))


def _ramp(part: slice, overlap: int, like: Tensor) -> Tensor:
    """From zero to one over the middle third of the overlap; or all ones at the frame's edge."""
    places = torch.arange(part.stop - part.start, dtype=like.dtype, device=like.device)
    return (3 * places / overlap - 1).clamp(0, 1) if part.start else torch.ones_like(places)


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
