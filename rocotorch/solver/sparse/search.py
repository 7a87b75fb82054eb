"""The search over starts. It ranks candidates by description length, and never sees the truth."""

from contextlib import closing

import numpy as np

from rocotorch.cpu.atoms import Estimate, typical_peak
from rocotorch.solver.sparse import shifts, starts
from rocotorch.solver.sparse.problem import FIRST_LEVEL, Candidate, Problem

_MOST_SHIFTS = 6
_SMALL = 50_000  # lifted entries
_FEWEST_STARTS, _MOST_STARTS = 4, 200
_WORK = 2_000_000  # lifted entries, summed over the starts
_AGREEING_STARTS = 3


def search(problem: Problem, initial_kernel: np.ndarray | None) -> Candidate:
    """The best candidate. Starts are judged in order, so the threads do not change the answer."""
    lifted = problem.layout.positions * problem.geometry.taps
    budget = problem.options.starts or min(max(_WORK // lifted, _FEWEST_STARTS), _MOST_STARTS)
    if initial_kernel is not None:
        initial_kernel = starts.allowed(initial_kernel, problem)
    tried: list[Candidate] = []
    zeros_seen = False
    for guess in (initial_kernel, starts.common_factor(problem)):
        if guess is not None and len(tried) < budget and not _any_certain(problem, tried):
            tried.append(problem.attempt(guess, trusted=True))
            zeros_seen |= guess is not initial_kernel
    if _any_certain(problem, tried):
        return _best(tried)

    expect_exact = problem.options.noise == 0 or zeros_seen
    numbers = range(budget - len(tried))
    with closing(problem.pool.map(lambda number: _chain(problem, number), numbers)) as chains:
        for candidate in chains:
            tried.append(candidate)
            problem.pool.advance(1 / budget)
            best = _best(tried)
            if _any_certain(problem, [best]):
                return best
            wanted = _AGREEING_STARTS * (8 if expect_exact and not problem.is_exact(best) else 1)
            if sum(_agree(problem, best, other) for other in tried) >= wanted:
                break
    return problem.overfit_and_prune(_best(tried))


def _best(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score)


def _chain(problem: Problem, number: int) -> Candidate:
    """One start, and then its best shift for as long as that helps."""
    best = problem.attempt(starts.drawn(problem, number))
    for _ in range(_MOST_SHIFTS):
        shifted = shifts.best_shifted(problem, best.estimate)
        if shifted is None or _any_certain(problem, [best]):
            break
        to_beat, kernel = best.score - problem.margin, shifted.kernel.copy()
        best = _best([best, _polished_again(problem, shifted, best)])
        # A fresh run costs more and reaches farther.
        if best.score > to_beat and _is_small(problem):
            best = _best([best, problem.attempt(kernel)])
        if best.score > to_beat:
            break
    if _any_certain(problem, [best]):
        return best
    best = _best([best, _polished_again(problem, shifts.strong_part(best.estimate), best)])
    return problem.overfit_and_prune(best) if _is_small(problem) else best


def _polished_again(problem: Problem, estimate: Estimate, parent: Candidate) -> Candidate:
    return problem.polished(
        estimate, FIRST_LEVEL * typical_peak(estimate.signal), parent.iterations
    )


def _agree(problem: Problem, best: Candidate, other: Candidate) -> bool:
    same_kernel = abs(best.estimate.kernel @ other.estimate.kernel) > 1 - 1e-6
    return same_kernel or other.score <= best.score + problem.margin


def _is_small(problem: Problem) -> bool:
    return problem.layout.positions * problem.geometry.taps <= _SMALL


def _any_certain(problem: Problem, candidates: list[Candidate]) -> bool:
    """Whether one is exact with equations to spare, by a kernel that has no room to grow."""
    for candidate in filter(problem.is_exact, candidates):
        kernel = candidate.estimate.kernel.reshape(problem.geometry.kernel_size)
        faint = 100 * problem.resolution
        fills = all(min(mass[0], mass[-1]) > faint for mass in shifts.profiles(np.abs(kernel)))
        unknowns = candidate.outcome.atoms + np.count_nonzero(np.abs(kernel) > faint)
        spare = np.count_nonzero(np.abs(problem.y) > problem.rounding) - unknowns
        # A wrong kernel can come near to exact with a trail of ever fainter atoms.
        heights = np.abs(candidate.estimate.signal)
        trail = np.count_nonzero(heights <= 1e-3 * heights.max()) - np.count_nonzero(heights == 0)
        if candidate.outcome.atoms <= 1 or (fills and spare > 0 and trail <= 0.1 * unknowns):
            return True
    return False
