"""The paper's four baselines, with the settings of their authors (Lau, Qu, Kuo, Zhou, Zhang and
Wright, "Short-and-sparse deconvolution: a geometric approach", 2019).
"""

from dataclasses import replace

import numpy as np

from rocotorch.cpu.atoms import correlate
from rocotorch.cpu.descent import Stage, descend
from rocotorch.cpu.polish import Outcome
from rocotorch.operators import crop
from rocotorch.solver import shifts, starts
from rocotorch.solver.options import Options
from rocotorch.solver.problem import Candidate, Problem
from rocotorch.solver.solution import Solution
from rocotorch.solver.workers import Crew

_WEIGHT = 0.01  # λ, for data whose typical peak is one, as the paper's nearly is
_STEPS = 1000
_MOMENTUM = 0.85
# For each stage: the factor on λ, the most steps, and the tolerance as a share of λ.
_HOMOTOPIES = {"homotopy-adm": (0.8, 200, 0.08), "homotopy-iadm": (0.85, 100, 0.5)}


def solve(y: np.ndarray, precision: float, options: Options, crew: Crew) -> Solution:
    """One run on a window three times as wide as the kernel, cut to size at the end."""
    sizes = options.kernel_size
    wide = tuple(min(3 * k, n) if k > 1 else 1 for k, n in zip(sizes, y.shape[1:], strict=True))
    problem = Problem(
        y.astype(np.float64), precision, replace(options, kernel_size=wide, origin="center"), crew
    )
    home = [(w - k) // 2 for k, w in zip(sizes, wide, strict=True)]
    window = tuple(slice(c, c + k) for c, k in zip(home, sizes, strict=True))

    rng = np.random.default_rng(options.seed)
    views = np.lib.stride_tricks.sliding_window_view(problem.y, (1, *sizes))
    filled = np.argwhere(problem.y[tuple(slice(n) for n in views.shape[: y.ndim])])
    kernel = np.zeros(wide)
    kernel[window] = views[tuple(rng.choice(filled))][0] if len(filled) else 1
    estimate = problem.blank(starts.allowed(kernel, problem))

    momentum = _MOMENTUM * options.method.endswith("iadm")
    signs = bool(options.nonnegative), bool(options.nonnegative_kernel)
    last = Stage(_WEIGHT, momentum, float(options.tol), options.max_iter or _STEPS, *signs)
    if options.method in _HOMOTOPIES:
        factor, steps, tolerance = _HOMOTOPIES[options.method]
        match = np.empty(problem.layout.positions)
        correlate(problem.frame.y, estimate.kernel, problem.frame, match)
        weight = float(np.abs(match).max())
        while (weight := weight * factor) > _WEIGHT:
            stage = last._replace(
                weight=weight, tol=tolerance * weight, steps=min(steps, last.steps)
            )
            descend(problem.frame, problem.basis, estimate, stage, crew.stop)
    steps, converged = descend(problem.frame, problem.basis, estimate, last, crew.stop)
    crew.check()

    kernel = estimate.kernel.reshape(wide)
    held = shifts.window_energies(kernel, sizes)
    shift = [
        int(c - best)
        for c, best in zip(home, np.unravel_index(held.argmax(), held.shape), strict=True)
    ]
    cut = np.zeros(wide)
    cut[window] = shifts.moved(kernel, shift)[window]
    # The cut kernel's lag zero is not the wide one's, unless its origin is the centre too.
    lag = [
        c + o - w
        for c, o, w in zip(home, options.geometry.lag_zero, problem.geometry.lag_zero, strict=True)
    ]
    estimate = shifts.with_kernel(problem, estimate, cut, shift)
    noise = np.sqrt(np.mean(problem.layout.data(problem.residual(estimate)) ** 2))
    outcome = Outcome(0.0, 0, noise, noise, steps, converged)
    solution = problem.solution(Candidate(estimate, outcome, 0.0, steps))
    grid = shifts.moved(problem.layout.signal(estimate.signal), lag, options.geometry.circular)
    signal = problem.scale * crop(grid, problem.geometry)
    return solution._replace(signal=signal, kernel=solution.kernel[window], converged=converged)
