"""Convolution with a sparse signal. An atom is one copy of the kernel, at one position."""

from typing import NamedTuple

import numpy as np

from rocotorch.cpu.jit import helper, jit
from rocotorch.cpu.layout import FlatData, wrap

_BLOCK = 1024  # positions at a time, so that they stay in the first-level cache
# Numba guards signed indices against being negative, which stops loops from vectorising.
index = np.uint64


class Basis(NamedTuple):
    """The functions that a baseline is a sum of, as the rows of a CSR matrix over the cells."""

    starts: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    energy: np.ndarray  # of each function, over the seen cells


class Estimate(NamedTuple):
    """An answer as the compiled kernels hold it, in flat arrays that they change in place."""

    signal: np.ndarray  # per position
    kernel: np.ndarray  # per tap
    weights: np.ndarray  # per baseline function

    def copy(self) -> "Estimate":
        return Estimate(self.signal.copy(), self.kernel.copy(), self.weights.copy())


@helper
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of two vectors."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


# NumPy's own versions of these two take Numba seconds to compile.
@helper
def above(values: np.ndarray, least: float) -> np.ndarray:
    """The indices of the values whose magnitude is above `least`."""
    places, count = np.empty(len(values), np.int64), 0
    for i in range(len(values)):
        if abs(values[i]) > least:
            places[count] = i
            count += 1
    return places[:count]


@helper
def sort_by_magnitude(places: np.ndarray, values: np.ndarray) -> None:
    """Put the indices in the order of rising magnitude, by Shell's sort."""
    gap = len(places)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for i in range(gap, len(places)):
            place, j = places[i], i
            while j >= gap and abs(values[places[j - gap]]) > abs(values[place]):
                places[j] = places[j - gap]
                j -= gap
            places[j] = place


@jit
def typical_peak(values: np.ndarray) -> float:
    """√(Σv⁴/Σv²), the compiled form of `rocotorch.noise.level.typical_peak`."""
    top = squares = fourths = 0.0
    for i in range(len(values)):
        top = max(top, abs(values[i]))
    if top == 0:
        return 0.0
    shrink = 1 / top
    for i in range(len(values)):
        square = (values[i] * shrink) ** 2
        squares, fourths = squares + square, fourths + square * square
    return top * np.sqrt(fourths / squares)


@helper
def mask(flat: FlatData, cells: np.ndarray) -> None:
    """Wrap a convolution around as the data is, and set its unobserved samples to zero."""
    wrap(cells, flat.ghosts, flat.owners)
    observed = flat.seen
    for i in range(len(cells)):
        cells[i] *= observed[i]


@helper
def squared_norm(variance: np.ndarray, cells: np.ndarray) -> float:
    """The weighted sum of squares, counting each sample once."""
    total = 0.0
    for i in range(len(cells)):
        total += cells[i] * cells[i] * variance[i]
    return total


@helper
def add_baseline(basis: Basis, weights: np.ndarray, cells: np.ndarray) -> None:
    """Add the baseline that has these `weights` to the cells."""
    for j in range(len(weights)):
        for i in range(index(basis.starts[j]), index(basis.starts[j + 1])):
            cells[basis.cells[i]] += weights[j] * basis.values[i]


@helper
def residual_of(flat: FlatData, basis: Basis, estimate: Estimate, residual: np.ndarray) -> float:
    """Fill `residual` with y less the estimate's fit, and return its sum of squares."""
    signal, kernel, weights = estimate
    offsets, width = flat.offsets, index(flat.width)
    residual[:] = 0
    for position in range(len(signal)):
        height = signal[position]
        if height != 0:
            for tap in range(0, len(kernel), flat.width):
                cell, first = index(position + offsets[tap]), index(tap)
                for k in range(width):
                    residual[cell + k] += height * kernel[first + k]
    add_baseline(basis, weights, residual)
    mask(flat, residual)
    for i in range(len(residual)):
        residual[i] = flat.y[i] - residual[i]
    return squared_norm(flat.variance, residual)


@helper
def correlate(cells: np.ndarray, kernel: np.ndarray, flat: FlatData, out: np.ndarray) -> None:
    """Fill `out` with the inner product of `cells` and the atom at every position."""
    out[:] = 0
    for a in range(0, len(out), _BLOCK):
        block = out[a : a + _BLOCK]
        for k in range(len(kernel)):
            shifted, tap = cells[a + flat.offsets[k] :], kernel[k]
            if tap != 0:
                for i in range(len(block)):
                    block[i] += tap * shifted[i]
    for i in range(len(out)):
        out[i] *= flat.live[i]


@jit
def lagged_products(signal: np.ndarray, cells: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Σₚ signal[p] · cells[p + lag] for each lag, which may lie outside the kernel's window."""
    products = np.zeros(len(lags))
    for position in range(len(signal)):
        if signal[position] != 0:
            for k in range(len(lags)):
                if 0 <= position + lags[k] < len(cells):
                    products[k] += signal[position] * cells[position + lags[k]]
    return products


@jit
def residual(flat: FlatData, basis: Basis, estimate: Estimate) -> np.ndarray:
    """The data less the estimate's fit, as a new array."""
    cells = np.empty(len(flat.y))
    residual_of(flat, basis, estimate, cells)
    return cells


@jit
def matches(cells: np.ndarray, kernel: np.ndarray, flat: FlatData) -> np.ndarray:
    """The inner product of `cells` with the atom at every position, as a new array."""
    out = np.empty(len(flat.live))
    correlate(cells, kernel, flat, out)
    return out
