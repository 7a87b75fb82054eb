"""The early exit for exact 1D data that is sparse enough to show its kernel between zeros.

Such a problem is solved so quickly that Python around it would take longer, and would hold up
the other threads. So whole runs of problems go through one compiled call.
"""

import numpy as np

from rocotorch.applications.events.sparse.background import NO_BASIS
from rocotorch.cpu.atoms import Basis, Estimate, dot, residual_of
from rocotorch.cpu.jit import helper, jit
from rocotorch.cpu.layout import FlatData, layout_for
from rocotorch.cpu.polish import polish
from rocotorch.cpu.refit import PolishSettings
from rocotorch.solver.batch import Batch
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solutions
from rocotorch.solver.workers import WorkerPool, shrinking_runs

_LONGEST_TRACE = 8192  # samples: as many as the search would look at
_LONGEST_STRETCH = 6  # kernels; beyond this, Euclid's algorithm loses every digit
_POLISH_ROUNDS = 30  # with the right kernel, the polish needs about ten


def _applies(y: np.ndarray, precision: float, options: Options) -> bool:
    """Whether to try this exit on `(B, C, *space)` data. `rho`, `max_iter` or `tol=0` skips it."""
    untuned = options.tol > 0 and options.max_iter is None and options.rho is None
    short = y.ndim == 3 and y.shape[1] == 1 and y.shape[2] <= _LONGEST_TRACE
    if options.baseline or not (untuned and short and options.noise in (0, "auto")):
        return False
    heights = np.abs(y)  # noisy data has no zeros, and need not wait for this to compile
    return bool((heights <= 8 * precision * heights.max(2, keepdims=True)).sum(2).max() > 1)


def solve(batch: Batch, options: Options, pool: WorkerPool, answers: Solutions) -> list[int]:
    """Fill in the answers that are clearly exact, and return the indices of the others."""
    y, precision = batch.host, batch.precision
    if not _applies(y, precision, options):
        return list(range(len(y)))
    layout = layout_for(options.geometry, y.shape[1:])
    flat = layout.flatten(np.zeros(y.shape[1:]))
    samples = layout.flat_data(np.arange(y.shape[2])[None])  # the sample that each cell holds
    settings = PolishSettings(
        bool(options.nonnegative), bool(options.nonnegative_kernel), True, precision
    )
    settings = settings._replace(coloured_fraction=0.0, cooling=0.35)

    def solve_run(run: slice, pool: WorkerPool) -> None:
        rows = np.array(y[run, 0], np.float64, order="C")
        signals, fits = np.zeros((len(rows), layout.positions)), np.zeros((len(rows), layout.cells))
        outputs = signals, answers.kernel[run], fits, answers.iterations[run]
        _solve_rows(rows, samples, flat, NO_BASIS, settings, *outputs, pool.stop)
        answers.signal[run, 0] = signals
        answers.reconstruction[run, 0] = fits[:, layout.data_cells[0, 0] :][:, : y.shape[2]]

    if len(y) == 1:  # starting a thread would take as long
        solve_run(slice(1), pool)
    else:
        pool.part(0).solve_all(solve_run, shrinking_runs(len(y), pool.threads))
    answers.converged[:] = answers.iterations > 0
    return np.flatnonzero(~answers.converged).tolist()


@jit
def _solve_rows(
    rows: np.ndarray,
    samples: np.ndarray,
    flat: FlatData,
    basis: Basis,
    settings: PolishSettings,
    signals: np.ndarray,
    kernels: np.ndarray,
    fits: np.ndarray,
    rounds: np.ndarray,
    stop: np.ndarray,
) -> None:
    for i in range(len(rows)):
        row, y = rows[i], np.empty(len(samples))
        top, nonzero = 0.0, 0
        for value in row:
            top = np.inf if np.isnan(value) else max(top, abs(value))
        if not 0 < top < np.inf:
            continue
        for cell in range(len(y)):
            y[cell] = flat.seen[cell] * row[samples[cell]] / top
            nonzero += abs(y[cell]) > 8 * settings.least_noise
        if not _kernel_by_euclid(row, 8 * settings.least_noise * top, settings, kernels[i]):
            continue
        own, estimate = FlatData(y, *flat[1:]), Estimate(signals[i], kernels[i], np.zeros(0))
        outcome = polish(own, basis, estimate, settings, np.inf, np.int64(_POLISH_ROUNDS), stop)  # type: ignore[arg-type]
        fills = min(abs(kernels[i, 0]), abs(kernels[i, -1])) > 1e-4  # so no shift fits as well
        if fills and outcome.noise <= settings.least_noise and 3 * outcome.atoms <= nonzero:
            residual_of(own, basis, estimate, fits[i])
            for cell in range(len(y)):
                fits[i, cell] = top * (y[cell] - fits[i, cell])
            for position in range(signals.shape[1]):
                signals[i, position] *= top
            rounds[i] = outcome.rounds


@helper
def _kernel_by_euclid(
    row: np.ndarray, zero: float, settings: PolishSettings, kernel: np.ndarray
) -> bool:
    """Set `kernel` to the greatest common divisor of the two shortest stretches between zeros.

    Each is a multiple of h as a polynomial. `starts.common_factors` is slower, but takes noise.
    """
    taps, last_zero, short, long = len(kernel), -1, row, row
    for i in range(len(row)):
        if abs(row[i]) <= zero:
            stretch = row[last_zero + 1 : i]
            if last_zero >= 0 and taps <= len(stretch) < len(long):
                short, long = (stretch, short) if len(stretch) < len(short) else (short, stretch)
            last_zero = i
    if len(short) > taps and len(long) > min(_LONGEST_STRETCH * taps, len(row) - 1):
        return False
    sign, short, long = np.sign(short[0]), _at_unit_peak(short), _at_unit_peak(long)
    while len(short) > taps:
        first = 0
        while len(long) - first >= len(short):
            quotient = long[first] / short[0]
            for k in range(len(short)):
                long[first + k] -= quotient * short[k]
            first += 1
        while first < len(long) and abs(long[first]) < 0.1 * np.sqrt(settings.least_noise):
            first += 1
        short, long = _at_unit_peak(long[first:]), short
    if len(short) < taps:
        return False
    for k in range(taps):
        kernel[k] = sign * np.sign(short[0]) * short[k] / np.sqrt(dot(short, short))
        if settings.nonnegative_kernel and kernel[k] < 0:
            return False
    return True


@helper
def _at_unit_peak(values: np.ndarray) -> np.ndarray:
    top, scaled = 1e-300, np.empty(len(values))
    for value in values:
        top = max(top, abs(value))
    for i in range(len(values)):
        scaled[i] = values[i] / top
    return scaled
