"""Reading a user's training files, and bringing them to one scale."""

import functools
from collections import OrderedDict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from rocotorch import io
from rocotorch.io import folders

_DECODED_CACHE_BYTES = 2**29  # a few hundred small pictures, or a dozen from a phone
_CACHE_ENTRIES = 1024  # which bounds the time to add up their sizes
_SURVEYED = 256  # files that are read to find a folder's range
# A fraction of white: deep files that all stay below this hold fewer bits than their type.
_LEAST_FULL_DEPTH_PEAK = 1 / 2


_cache: OrderedDict[tuple[Any, ...], tuple[Tensor, float]] = OrderedDict()  # least recent first


def listed(folder: str, suffixes: Collection[str]) -> list[Path]:
    """A folder's usable files. It logs how many there are, and why any were skipped."""
    listing = folders.listed(folder, suffixes)
    rank_zero_info(f"{folder}: {listing}")
    return listing.files


def read(path: Path, ndim: int, gaps: bool = False) -> tuple[Tensor, float]:
    """A file as `(C, *space)`, and its value of white. It may hold NaN only with `gaps`.

    8-bit pictures stay bytes, so that only their crops need converting.
    """
    key = path, ndim, gaps, path.stat().st_mtime_ns
    if key not in _cache:
        _cache[key] = _decoded(path, ndim, gaps)
        size = sum(values.nbytes for values, _ in _cache.values())
        while len(_cache) > 1 and (size > _DECODED_CACHE_BYTES or len(_cache) > _CACHE_ENTRIES):
            size -= _cache.popitem(last=False)[1][0].nbytes
    _cache.move_to_end(key)
    return _cache[key]


def _decoded(path: Path, ndim: int, gaps: bool) -> tuple[Tensor, float]:
    recording = io.read(path)
    is_bytes = recording.values.dtype == np.uint8 and ndim == 2
    values = np.array(recording.values, np.uint8 if is_bytes else np.float32)
    if recording.channel_axis is not None:
        values = np.moveaxis(values, recording.channel_axis, 0)
    if ndim == 1:
        values = values.reshape(-1, values.shape[-1])
    elif values.ndim != ndim + (recording.channel_axis is not None):
        raise ValueError(f"{path} has shape {values.shape}; keep only single images in the folder")
    if not (is_bytes or (np.isfinite(values) | (gaps & np.isnan(values))).all()):
        raise ValueError(f"{path} holds NaN or infinity, so it cannot be trained on; remove it")
    return torch.from_numpy(values).reshape(-1, *values.shape[-ndim:]), recording.white


class Scale:
    """Brings a folder's pictures to [0, 1]. They share one scale, so a dark one stays dark.

    A signal has no white, so each is scaled to a peak of one, with its zero kept.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths

    def __call__(self, values: Tensor, white: float, whole: Tensor) -> Tensor:
        """The `values`, which belong with the file that has this `white` and holds `whole`."""
        if values.ndim == 2:
            return values / (float(whole.nan_to_num().abs().max()) or 1)
        if white == 255:
            return values / white
        low, high = self._ranges.get(white, (0, white))
        if low == 0 and high <= white and (white == 1 or high > _LEAST_FULL_DEPTH_PEAK * white):
            return values / white
        return (values - low) / (high - low or 1)

    @functools.cached_property
    def _ranges(self) -> dict[float, tuple[float, float]]:
        """For each value of white, the lowest and the highest value in the files that have it."""
        ranges: dict[float, tuple[float, float]] = {}
        for path in self.paths[:: -(-len(self.paths) // _SURVEYED)]:
            values, white = read(path, 2, gaps=True)
            (low, high), values = ranges.get(white, (0, 0)), values.nan_to_num()
            ranges[white] = min(low, float(values.min())), max(high, float(values.max()))
        return ranges
