"""Cutting large data into regions: tiles that cover it, and the part with the most detail."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.operators import last_axes

Window = tuple[slice, ...]
_DETAIL_STRIDE = 4  # samples; a blur hides less of the differences over this distance


def windows(space: Sequence[int], block: Sequence[int]) -> list[Window]:
    """Whole blocks that cover `space`, overlapping evenly where they do not divide it."""
    spans = [
        [slice(c, c + side) for c in np.linspace(0, n - side, math.ceil(n / side)).astype(int)]
        for n, side in zip(space, block, strict=True)
    ]
    return list(itertools.product(*spans))


class Tile(NamedTuple):
    """One of the overlapping pieces that long data is solved in."""

    core: Window  # the part of the data that this tile answers for
    indices: tuple[np.ndarray, ...]  # the samples that it sees, per axis
    inner: Window  # the core, within those
    channels: slice = slice(None)

    def of_channel(self, channel: int) -> "Tile":
        """The same piece of one channel alone."""
        return self._replace(channels=slice(channel, channel + 1))


def tiles(
    space: Sequence[int], sides: Sequence[int], margins: Sequence[int], circular: bool = False
) -> list[Tile]:
    """Cover `space` with cores of at most `sides`, each seeing `margins` beyond itself."""
    per_axis = []
    for length, side, margin in zip(space, sides, margins, strict=True):
        spans = []
        for start in range(0, length, side):
            end = min(start + side, length)
            first = start - margin if circular else max(start - margin, 0)
            last = end + margin if circular else min(end + margin, length)
            inner = slice(start - first, end - first)
            spans.append((slice(start, end), np.arange(first, last) % length, inner))
        per_axis.append(spans)
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*per_axis)]


def detail(y: Tensor, candidates: Sequence[Window]) -> Tensor:
    """`(B, windows)`: the energy of the gradients in each window, along its weakest axis.

    A kernel can only be found where there are edges across every axis.
    """
    coarse = last_axes([slice(None, None, _DETAIL_STRIDE)] * (y.ndim - 2))
    parts = torch.cat(
        [y[last_axes(each)][coarse].detach().float().mean(1, True) for each in candidates], 1
    )
    energies = [parts.diff(1, axis).square().flatten(2).nansum(2) for axis in range(2, y.ndim)]
    return torch.stack(energies).amin(0)


def busiest(y: Tensor, side: int) -> Window:
    """The index of the box, of at most this `side`, where one picture has the most `detail`."""
    candidates = windows(y.shape[2:], [min(n, side) for n in y.shape[2:]])
    return last_axes(candidates[int(detail(y, candidates).argmax())])
