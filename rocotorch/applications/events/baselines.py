"""The paper's four baselines, with the settings of their authors (Lau, Qu, Kuo, Zhou, Zhang and
Wright, "Short-and-sparse deconvolution: a geometric approach", 2019).
"""

from dataclasses import replace

import numpy as np

from rocotorch.applications.events.sparse import shifts, starts
from rocotorch.applications.events.sparse.problem import Candidate, Problem
from rocotorch.core.operators import crop
from rocotorch.cpu.atoms import Estimate, matches
from rocotorch.cpu.descent import Stage, descend
from rocotorch.cpu.polish import Outcome
from rocotorch.solver.kernels import moved
from rocotorch.solver.solution import Solution, Task

_L1_WEIGHT = 0.01  # λ, for data whose typical peak is one, as the paper's nearly is
_MOST_STEPS = 1000  # the paper's limit
_MOMENTUM = 0.85  # from Lau et al.
# For each stage: the factor on λ, the most steps, and the tolerance as a fraction of λ.
_HOMOTOPIES = {"homotopy-adm": (0.8, 200, 0.08), "homotopy-iadm": (0.85, 100, 0.5)}


def solve(task: Task) -> Solution:
    """One run on a window three times as wide as the kernel, cut to size at the end."""
    y, precision, options, pool = task[:4]
    sizes = options.kernel_size
    wide = tuple(min(3 * k, n) if k > 1 else 1 for k, n in zip(sizes, y.shape[1:], strict=True))
    widened = replace(options, kernel_size=wide, origin="center")
    problem = Problem(y.astype(np.float64), precision, widened, pool)
    corner = np.subtract(wide, sizes) // 2
    window = tuple(slice(c, c + k) for c, k in zip(corner, sizes, strict=True))

    kernel = np.zeros(wide)
    kernel[window] = _data_window(problem, sizes)
    estimate = problem.blank(starts.allowed(kernel, problem))
    steps, converged = _descend(problem, estimate)

    held = shifts.window_energies(estimate.kernel.reshape(wide), sizes)
    shift = (corner - np.unravel_index(held.argmax(), held.shape)).tolist()
    kernel[window] = moved(estimate.kernel.reshape(wide), shift)[window]
    estimate = shifts.with_kernel(problem, estimate, kernel, shift)
    noise = np.sqrt(np.mean(problem.layout.data(problem.residual(estimate)) ** 2))
    outcome = Outcome(0.0, 0, noise, noise, steps, converged)
    solution = problem.solution(Candidate(estimate, outcome, 0.0, steps))

    # The cut kernel's lag zero is not the wide one's, unless its origin is the centre too.
    lag = (corner + options.geometry.lag_zero - widened.geometry.lag_zero).tolist()
    grid = moved(problem.layout.signal(estimate.signal), lag, options.geometry.circular)
    signal = problem.scale * crop(grid, problem.geometry)
    return solution._replace(signal=signal, kernel=solution.kernel[window], converged=converged)


def _data_window(problem: Problem, sizes: tuple[int, ...]) -> np.ndarray:
    """A random window of the data that is not empty."""
    views = np.lib.stride_tricks.sliding_window_view(problem.y, (1, *sizes))
    corners = np.argwhere(problem.y[tuple(slice(n) for n in views.shape[: problem.y.ndim])])
    rng = np.random.default_rng(problem.options.seed)
    return views[tuple(rng.choice(corners))][0] if len(corners) else np.ones(sizes)


def _descend(problem: Problem, estimate: Estimate) -> tuple[int, bool]:
    """Run the method in place. Returns its last stage's steps, and whether that converged."""
    options, flat, stop = problem.options, problem.flat, problem.pool.stop
    momentum = _MOMENTUM * options.method.endswith("iadm")
    signs = bool(options.nonnegative), bool(options.nonnegative_kernel)
    last = Stage(
        _L1_WEIGHT, momentum, float(options.tol), int(options.max_iter or _MOST_STEPS), *signs
    )
    if options.method in _HOMOTOPIES:
        factor, steps, tolerance = _HOMOTOPIES[options.method]
        early = last._replace(steps=min(steps, last.steps))
        weight = float(np.abs(matches(flat.y, estimate.kernel, flat)).max())
        while (weight := weight * factor) > _L1_WEIGHT:
            stage = early._replace(weight=weight, tol=tolerance * weight)
            descend(flat, problem.basis, estimate, stage, stop)
    ending = descend(flat, problem.basis, estimate, last, stop)
    problem.pool.check()
    return ending
