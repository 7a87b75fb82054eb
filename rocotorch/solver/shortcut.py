"""The early exit for exact 1D data in which one atom stands alone, and so shows the kernel.

Such a problem is solved so quickly that Python around it would take longer, and would hold up
the other threads. So whole runs of problems go through one compiled call.
"""

import numpy as np

from rocotorch.cpu.atoms import Basis, Estimate, residual_of
from rocotorch.cpu.jit import helper, jit
from rocotorch.cpu.layout import Frame, layout_for
from rocotorch.cpu.polish import polish
from rocotorch.cpu.refit import Rules
from rocotorch.solver.background import NO_BASIS
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solutions
from rocotorch.solver.workers import Crew

_LONGEST = 8192
_ROUNDS = 30
_RUNS_PER_THREAD = 4


def applies(shape: tuple[int, ...], options: Options) -> bool:
    """Whether `(B, C, *space)` data is worth the try. Asking about the iteration turns it off."""
    plain = options.method == "roco" and options.prior == "sparse" and not options.baseline
    untuned = options.tol > 0 and options.max_iter is None and options.rho is None
    short = len(shape) == 3 and shape[1] == 1 and shape[2] <= _LONGEST
    return plain and untuned and short and options.noise in (0, "auto")


def solve(
    y: np.ndarray, precision: float, options: Options, crew: Crew, answers: Solutions
) -> np.ndarray:
    """Fill in the answers that are clearly exact, and return the indices of the others."""
    layout = layout_for(options.geometry, y.shape[1:])
    frame = layout.frame(np.zeros(y.shape[1:]))
    samples = layout.flat_data(np.arange(y.shape[2])[None])  # the sample that each cell holds
    rules = Rules(bool(options.nonnegative), bool(options.nonnegative_kernel), True, precision)
    signals, fits = np.zeros((len(y), layout.positions)), np.zeros((len(y), layout.cells))

    def solve_run(run: slice, crew: Crew) -> None:
        outputs = signals[run], answers.kernel[run], fits[run], answers.iterations[run]
        rows = np.array(y[run, 0], np.float64, order="C")
        _solve_rows(rows, samples, frame, NO_BASIS, rules, *outputs, crew.stop)

    step = -(-len(y) // (_RUNS_PER_THREAD * crew.threads))
    crew.part(0).solve_all(solve_run, [slice(i, i + step) for i in range(0, len(y), step)])
    answers.signal[:, 0] = signals[:, options.geometry.margins[0][0] :][:, : y.shape[2]]
    answers.reconstruction[:, 0] = fits[:, layout.data_cells[0, 0] :][:, : y.shape[2]]
    answers.converged[:] = answers.iterations > 0
    return np.flatnonzero(~answers.converged)


@jit
def _solve_rows(
    rows: np.ndarray,
    samples: np.ndarray,
    frame: Frame,
    basis: Basis,
    rules: Rules,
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
            y[cell] = frame.seen[cell] * row[samples[cell]] / top
            nonzero += abs(y[cell]) > 8 * rules.least_noise
        if not _lone_atom(row, 8 * rules.least_noise * top, rules, kernels[i]):
            continue
        own, estimate = Frame(y, *frame[1:]), Estimate(signals[i], kernels[i], np.zeros(0))
        outcome = polish(own, basis, estimate, rules, np.inf, np.int64(_ROUNDS), stop)
        if outcome.noise <= rules.least_noise and 2 * outcome.atoms <= nonzero:
            residual_of(own, basis, estimate, fits[i])
            for cell in range(len(y)):
                fits[i, cell] = top * (y[cell] - fits[i, cell])
            for position in range(signals.shape[1]):
                signals[i, position] *= top
            rounds[i] = outcome.rounds


@helper
def _lone_atom(row: np.ndarray, zero: float, rules: Rules, kernel: np.ndarray) -> bool:
    """Set `kernel` from the highest stretch between zeros that is exactly as long as it is."""
    taps, last_zero, start, best = len(kernel), -2 * len(row), 0, 0.0
    for i in range(len(row)):
        if abs(row[i]) <= zero:
            if i - last_zero == taps + 1 and abs(row[i - 1]) > best:
                start, best = i - taps, abs(row[i - 1])
            last_zero = i
    if best == 0:
        return False
    size = 0.0
    for k in range(taps):
        if rules.nonnegative_kernel and row[start + k] < 0:
            return False
        size += (row[start + k] / best) ** 2
    for k in range(taps):
        kernel[k] = row[start + k] / best / np.sqrt(size)
    return True
