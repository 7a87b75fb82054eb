"""The baseline under the signal: a constant, or a quadratic spline, for each channel."""

import numpy as np
from scipy import sparse

from rocotorch.core import splines
from rocotorch.cpu.atoms import Basis
from rocotorch.cpu.layout import Layout
from rocotorch.noise import trends

NO_BASIS = Basis(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0), np.zeros(0))
_SAMPLES_PER_FUNCTION = 60  # enough for a first guess
# Fraction of the misfit: closer knots must leave less than this, or it is not wander.
_WANDERING = 0.75


def for_polish(rows: sparse.csr_array, layout: Layout, y: np.ndarray) -> Basis:
    """Convert a basis from `splines.basis` to the form that the compiled polish takes."""
    cells = layout.data_cells.ravel()[rows.indices].astype(np.uint32)
    # The constant keeps a function that lies in a gap of the data near its first value.
    energy = rows.power(2) @ np.isfinite(y).ravel() + 1
    return Basis(rows.indptr.astype(np.int64), cells, rows.data, energy)


def first_guess(rows: sparse.csr_array, y: np.ndarray, one_sided: bool) -> np.ndarray:
    """A baseline that ignores the events: a running median, or a low quantile if they are bumps."""
    from scipy.sparse.linalg import spsolve

    median = np.array([np.median(row[row == row]) if (row == row).any() else 0 for row in y])
    centred = (y.T - median).T.ravel()
    # A prime stride does not fall into step with the rows of an image.
    stride = max(
        s
        for s in (1, 7, 13, 19, 23, 61)
        if s == 1 or y.size >= s * _SAMPLES_PER_FUNCTION * rows.shape[0]
    )
    sampled, values = rows[:, ::stride] if stride > 1 else rows, centred[::stride]
    observed, values = values == values, np.nan_to_num(values)
    quantile, smallest = 0.25 if one_sided else 0.5, 0.03 * np.abs(values).mean()
    levels = np.zeros(rows.shape[0])
    columns, weighted = sampled.T.tocsr(), sampled.copy()
    ridge = 1e-3 * sparse.eye_array(rows.shape[0], format="csr")
    for _ in range(8 if smallest else 0):  # iteratively reweighted least squares
        error = values - columns @ levels
        weight = observed * np.where(error > 0, quantile, 1 - quantile) / (np.abs(error) + smallest)
        weighted.data = sampled.data * (weight / weight.mean())[sampled.indices]
        levels = np.atleast_1d(spsolve(weighted @ columns + ridge, weighted @ values))
    return ((rows.T @ levels).reshape(y.shape).T + median).T


def wanders(y: np.ndarray, kernel_size: tuple[int, ...]) -> bool:
    """Whether the baseline under `(C, N)` traces moves too fast for the typical knots."""
    spacing = splines.knot_spacing(kernel_size[0])
    if y.ndim > 2 or y.shape[1] < 8 * spacing:
        return False
    y = y[:, : 100 * spacing]
    trace, misfits = trends.filled(y), []
    for size in (
        spacing,
        spacing // splines.KERNELS_PER_KNOT,
    ):  # block medians are a quick first look
        blocks = trace[:, : trace.shape[1] // size * size].reshape(-1, size)
        misfits.append(np.abs(blocks - np.median(blocks, 1, keepdims=True)).mean())
    if not misfits[1] < _WANDERING**0.5 * misfits[0]:
        return False
    typical, close = (
        np.nanmean(np.abs(y - first_guess(splines.basis(kind, y.shape, kernel_size), y, False)))
        for kind in ("smooth", "wandering")
    )
    return bool(close < _WANDERING * typical)
