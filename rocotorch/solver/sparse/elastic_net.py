"""When noise hides an event's exact position, spread it over the positions that it may have.

Under a smooth kernel, neighbouring atoms are nearly alike, and the sparsest fit picks one of them
almost by chance. A non-negative elastic net hedges, which puts it nearer the truth on average.
"""

import numpy as np

from rocotorch.cpu.atoms import correlate
from rocotorch.solver.sparse.problem import Candidate, Problem

_ALIKE = 0.9  # the cosine between neighbouring atoms
_CERTAIN = 10.0  # noise deviations by which moving a typical atom must worsen the fit
_STEPS = 300


def spread_uncertain_atoms(problem: Problem, candidate: Candidate) -> Candidate:
    """The candidate with its signal hedged, if it is non-negative and its positions are unsure."""
    signal, kernel, _ = candidate.estimate
    noise = problem.noise(candidate)
    if not problem.options.nonnegative or noise == 0 or not signal.any():
        return candidate
    box = kernel.reshape(problem.geometry.kernel_size)
    lines = [np.moveaxis(box, axis, 0) for axis in range(box.ndim)]
    cosine = max(np.sum(line[1:] * line[:-1]) for line in lines)
    cost_of_a_move = 2 * (1 - cosine) * np.median(signal[signal > 0]) ** 2
    if cosine < _ALIKE or cost_of_a_move > (_CERTAIN * noise) ** 2:
        return candidate

    ridge = noise**2 / (2 * np.mean(signal**2))
    length = 1 / (np.abs(kernel).sum() ** 2 + ridge)
    ahead, match = signal, np.empty_like(signal)
    for step in range(_STEPS):  # FISTA
        residual = problem.residual(candidate.estimate._replace(signal=ahead))
        correlate(residual, kernel, problem.flat, match)
        previous, signal = signal, np.maximum(ahead + length * (match - noise - ridge * ahead), 0)
        ahead = signal + step / (step + 3) * (signal - previous)
        problem.pool.check()
    return candidate._replace(estimate=candidate.estimate._replace(signal=signal))
