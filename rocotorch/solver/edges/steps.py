"""The edge prior in one dimension. Steps are exactly sparse once they are differenced."""

from dataclasses import replace

import numpy as np

from rocotorch.core.operators import crop
from rocotorch.solver import screened
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.sparse import solve as sparse
from rocotorch.solver.workers import WorkerPool


def blind(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, initial: np.ndarray | None
) -> Solution:
    """Find the kernel of `(C, N)` steps, by running the sparse solver on their differences."""
    return screened.solve(
        sparse.solve,
        Task(_slopes(y, options), precision, _for_slopes(options), pool, None, initial),
    )


def exact(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution | None:
    """The answer for noise-free steps under this kernel; None if they do not fit exactly."""
    steps = sparse.solve(Task(_slopes(y, options), precision, _for_slopes(options), pool, kernel))
    fit = steps.reconstruction.cumsum(1)
    fit += np.nanmean(y - fit, axis=1, keepdims=True)
    if np.nanmax(np.abs(y - fit)) > max(30 * precision, 1e-6) * np.nanmax(np.abs(y)):
        return None
    signal = steps.signal if steps.signal.shape == y.shape else crop(steps.signal, options.geometry)
    signal, taps = signal.cumsum(1), len(kernel)
    before = taps - 1 - options.geometry.lag_zero[0]
    for row, fitted in zip(signal, fit, strict=True):
        inside = fitted[before : before + len(row) - taps + 1]
        row += np.median(inside - np.convolve(row, kernel, "valid")) / kernel.sum()
    return steps._replace(signal=signal, reconstruction=fit, route="steps")


def _slopes(y: np.ndarray, options: Options) -> np.ndarray:
    before = y[:, -1:] if options.geometry.circular else np.nan
    return np.diff(y.astype(np.float64), prepend=before)


def _for_slopes(options: Options) -> Options:
    noise = options.noise if options.noise == "auto" else options.noise * 2**0.5
    return replace(options, prior="sparse", nonnegative=False, noise=noise)
