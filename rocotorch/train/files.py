"""Reading a user's training files, and bringing them to one scale."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from rocotorch import io

_CACHED_FILES, _LARGEST_CACHED = 512, 2**19  # bytes; decoding costs more than a crop's blur
_SURVEYED = 256  # files that are read to find a folder's range
_DIMMEST = 1 / 2  # of white: deep files that all stay below this hold fewer bits than their type


def read(path: Path, ndim: int, gaps: bool = False) -> tuple[Tensor, float]:
    """A file as `(C, *space)`, and its value of white. It may hold NaN only with `gaps`."""
    status = path.stat()
    reader = _cached if status.st_size <= _LARGEST_CACHED else _decoded
    return reader(path, ndim, gaps, status.st_mtime_ns)


def _decoded(path: Path, ndim: int, gaps: bool, modified: int) -> tuple[Tensor, float]:
    """The time at which the file was `modified` is only a key for the cache."""
    recording = io.read(path)
    values = np.array(recording.values, np.float32)
    if recording.channel_axis is not None:
        values = np.moveaxis(values, recording.channel_axis, 0)
    if ndim == 1:
        values = values.reshape(-1, values.shape[-1])
    elif values.ndim != ndim + (recording.channel_axis is not None):
        raise ValueError(f"{path} has shape {values.shape}; keep only single images in the folder")
    if not (np.isfinite(values) | (gaps & np.isnan(values))).all():
        raise ValueError(f"{path} holds NaN or infinity, so it cannot be trained on; remove it")
    return torch.from_numpy(values).reshape(-1, *values.shape[-ndim:]), recording.white


_cached = functools.lru_cache(_CACHED_FILES)(_decoded)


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
        if low == 0 and high <= white and (white == 1 or high > _DIMMEST * white):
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
