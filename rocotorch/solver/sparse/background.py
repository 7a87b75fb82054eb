"""The baseline under the signal: a constant, or a quadratic spline, for each channel."""

import functools

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from rocotorch.cpu.atoms import Basis
from rocotorch.cpu.layout import Layout

NO_BASIS = Basis(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0), np.zeros(0))
_KERNELS_PER_KNOT = 3
_LEAST_SPACING = 16
_DEGREE = 2


def knot_spacing(taps: int) -> int:
    """Far enough apart that the spline cannot imitate the kernel."""
    return max(_KERNELS_PER_KNOT * taps, _LEAST_SPACING)


def functions(kind: str, shape: tuple[int, ...], kernel_size: tuple[int, ...]) -> sparse.csr_array:
    """The baseline's basis over `(C, *space)` data, one function to a row."""
    factors = [sparse.eye_array(shape[0])]
    for length, taps in zip(shape[1:], kernel_size, strict=True):
        pieces = round(length / knot_spacing(taps))
        if kind == "constant" or pieces == 0:
            factors.append(np.ones((1, length)))
        else:
            knots = np.arange(-_DEGREE, pieces + _DEGREE + 1) * length / pieces
            factors.append(BSpline.design_matrix(np.arange(length) + 0.5, knots, _DEGREE).T)
    return sparse.csr_array(functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))


def for_polish(rows: sparse.csr_array, layout: Layout, y: np.ndarray) -> Basis:
    cells = layout.data_cells.ravel()[rows.indices].astype(np.uint32)
    # The constant keeps a function that lies in a gap of the data near its first value.
    energy = rows.power(2) @ np.isfinite(y).ravel() + 1
    return Basis(rows.indptr.astype(np.int64), cells, rows.data, energy)


def first_guess(rows: sparse.csr_array, y: np.ndarray, one_sided: bool) -> np.ndarray:
    """A baseline that ignores the events: a running median, or a low quantile if they are bumps."""
    channels = np.ma.masked_invalid(y.reshape(len(y), -1))
    median = np.ma.median(channels, axis=1, keepdims=True).filled(0)
    values, seen = (channels - median).filled(0).ravel(), ~np.ma.getmaskarray(channels).ravel()
    quantile, smallest = 0.25 if one_sided else 0.5, 0.03 * np.abs(values).mean()
    fit = np.zeros_like(values)
    for _ in range(8 if smallest else 0):
        error = values - fit
        weight = seen * np.where(error > 0, quantile, 1 - quantile) / (np.abs(error) + smallest)
        weighted = rows.multiply(weight / weight.mean()).tocsr()
        normal = weighted @ rows.T + 1e-3 * sparse.eye_array(rows.shape[0])
        fit = rows.T @ np.atleast_1d(spsolve(normal.tocsc(), weighted @ values))
    return (fit.reshape(len(y), -1) + median).reshape(y.shape)
