"""Laying a problem out along one axis, so that a kernel in any dimension is a list of offsets.

The signal's sample at position p, times tap k, lands in cell p + offsets[k]. Under an open
boundary, what runs off the end of a row lands in cells that are marked unobserved. Under a circular
one it lands in ghost cells, which `wrap` folds back into their owners.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from rocotorch.core.operators import Geometry, last_axes
from rocotorch.cpu.jit import helper


class FlatData(NamedTuple):
    """One problem's data as the kernels see it."""

    y: np.ndarray  # per cell, times `seen`; residuals are held so too
    # Per cell: its weight, which is one unless the noise varies; zero if unobserved.
    seen: np.ndarray
    variance: np.ndarray  # per cell: one over its weight; zero if it is unobserved or a ghost
    live: np.ndarray  # per position: one where the signal has a sample, zero in the padding
    offsets: np.ndarray  # per tap
    width: int  # taps along the last axis, whose offsets are consecutive
    ghosts: np.ndarray
    owners: np.ndarray
    neighbours: np.ndarray  # offsets to the positions around a sample, itself first


class Layout:
    """Converts between `(C, *space)` arrays and flat ones."""

    def __init__(self, geometry: Geometry, shape: tuple[int, ...]) -> None:
        self.geometry, self.shape = geometry, shape
        sizes, space = geometry.kernel_size, shape[1:]
        self.padded = (shape[0], *[n + k - 1 for n, k in zip(space, sizes, strict=True)])
        self.strides = np.array([math.prod(self.padded[a + 2 :]) for a in range(len(sizes))])
        self.offsets = self.strides @ np.indices(sizes).reshape(len(sizes), -1)
        overhang = int(self.offsets[-1])
        self.positions = math.prod(self.padded) - overhang * geometry.circular
        self.cells = self.positions + overhang

        corner = geometry.lag_zero if geometry.circular else [k - 1 for k in sizes]
        self._data = last_axes([slice(c, c + n) for c, n in zip(corner, space, strict=True)])
        self._signal = last_axes([slice(n) for n in geometry.grid(space)])
        self.data_cells = self.data(np.arange(self.cells))
        self.ghosts = self.owners = np.empty(0, np.int64)
        if geometry.circular:
            sides = [(0, 0), *[(c, k - 1 - c) for c, k in zip(corner, sizes, strict=True)]]
            owner = np.pad(self.data_cells, sides, mode="wrap").ravel()
            self.ghosts = np.flatnonzero(owner != np.arange(self.cells))
            self.owners = owner[self.ghosts]
        self.live = self.flat_signal(np.ones(1))
        steps = (0, -1, 1, -2, 2) if len(sizes) == 1 else (0, -1, 1)
        around = itertools.product(*[steps if size > 1 else (0,) for size in sizes])
        self.neighbours = np.array(list(around)) @ self.strides

    @functools.cached_property
    def wide_offsets(self) -> np.ndarray:
        """The offsets of a window that reaches one kernel's length past each end."""
        sizes = np.array(self.geometry.kernel_size)
        return (np.indices(3 * sizes - 2).reshape(len(sizes), -1).T - (sizes - 1)) @ self.strides

    def _box(self, flat: np.ndarray) -> np.ndarray:
        return flat[: math.prod(self.padded)].reshape(self.padded)

    def data(self, flat: np.ndarray) -> np.ndarray:
        """The `(C, *space)` data that flat cells hold, as a view."""
        return self._box(flat)[self._data]

    def flat_data(self, data: np.ndarray) -> np.ndarray:
        """The flat cells that hold `(C, *space)` data."""
        flat = np.zeros(self.cells, data.dtype)
        self.data(flat)[...] = data
        flat[self.ghosts] = flat[self.owners]
        return flat

    def signal(self, flat: np.ndarray) -> np.ndarray:
        """The signal on its whole grid, unobserved margins included."""
        cells = np.zeros(self.cells, flat.dtype)
        cells[: self.positions] = flat
        return self._box(cells)[self._signal]

    def flat_signal(self, signal: np.ndarray) -> np.ndarray:
        """The flat positions that hold a `(C, *grid)` signal."""
        flat = np.zeros(self.cells, signal.dtype)
        self._box(flat)[self._signal] = signal
        return flat[: self.positions]

    def flatten(self, y: np.ndarray, weight: np.ndarray | None = None) -> FlatData:
        """Lay out data in which NaN marks a missing sample."""
        known = ~np.isnan(y)
        observed = known.astype(y.dtype) if weight is None else known * weight
        variance = self.flat_data(observed if weight is None else known / weight)
        variance[self.ghosts] = 0
        return FlatData(
            self.flat_data(observed * np.where(known, y, 0)),
            self.flat_data(observed),
            variance,
            self.live.astype(y.dtype, copy=False),
            self.offsets,
            self.geometry.kernel_size[-1],
            self.ghosts,
            self.owners,
            self.neighbours,
        )


layout_for = functools.lru_cache(maxsize=8)(Layout)


@helper
def wrap(cells: np.ndarray, ghosts: np.ndarray, owners: np.ndarray) -> None:
    """Add each ghost cell to its owner, and leave the total in both."""
    for i in range(len(ghosts)):
        cells[owners[i]] += cells[ghosts[i]]
    for i in range(len(ghosts)):
        cells[ghosts[i]] = cells[owners[i]]
