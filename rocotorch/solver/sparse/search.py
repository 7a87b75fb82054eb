"""The search over starts. It ranks candidates by description length, and never sees the truth."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial

import numpy as np

from rocotorch.cpu.atoms import Estimate, typical_peak
from rocotorch.results.status import Status
from rocotorch.solver.kernels import profiles
from rocotorch.solver.sparse import shifts, starts, verdict
from rocotorch.solver.sparse.problem import FIRST_LEVEL, Candidate, Problem

_MOST_SHIFTS = 6  # a chain that is still improving by then has lost its way
_SMALL = 50_000  # lifted entries; up to here, a fresh ROCO run costs no more than a polish
_FEWEST_STARTS, _MOST_STARTS = 4, 200  # windows: room for three to agree; and past this, none helps
_WORK = 2_000_000  # lifted entries, summed over the starts: about a second
_AGREEING_STARTS = 3  # two agree on a wrong kernel too often
_FEWEST_WINDOWS = 8  # to try before common factors alone are believed
_LONE = 0.06  # atoms for each sample; a wrong kernel needs more
_AGREEING_IF_EXACT = 24  # where an exact fit should exist, an inexact one is slow to be believed


def search(problem: Problem, initial: np.ndarray | None) -> tuple[Candidate, Status]:
    """Try starts until they agree. Returns the best candidate, and the verdict on it.

    Starts are judged in order, so the number of threads does not change the answer.
    """
    lifted = problem.layout.positions * problem.geometry.taps
    budget = problem.options.starts or min(max(_WORK // lifted, _FEWEST_STARTS), _MOST_STARTS)
    tried: list[Candidate] = []
    exact = None if problem.least_noise else starts.exact_factor(problem)
    for guess in (None if initial is None else starts.allowed(initial, problem), exact):
        if guess is not None and len(tried) < budget:
            tried.append(problem.attempt(guess, trusted=True))
            if _is_certain(problem, tried[-1]):
                return tried[-1], Status.OK

    expect_exact = problem.options.noise == 0 or exact is not None
    windows: list[Candidate] = []
    in_order = starts.in_order(problem, not expect_exact, budget)
    firsts = itertools.islice(in_order, problem.options.starts and budget - len(tried))
    with closing(_chains(problem, firsts)) as chains:
        for candidate, sure, start in chains:
            tried.append(candidate)
            problem.pool.advance(1 / budget)
            best = _best(tried)
            doubtful = expect_exact and not problem.is_exact(best)
            if sure and best is candidate and not doubtful:
                return best, Status.OK
            windows += [] if start.trusted else [candidate]
            if _have_agreed(problem, tried, windows, doubtful):
                break
    best = problem.overfit_and_prune(_best(tried))
    return best, verdict.judge(problem, best, tried)


def _have_agreed(
    problem: Problem, tried: list[Candidate], windows: list[Candidate], doubtful: bool
) -> bool:
    """Common factors often share a false root, so starts from `windows` count for more."""
    best, wanted = _best(tried), _AGREEING_IF_EXACT if doubtful else _AGREEING_STARTS
    if sum(verdict.agree(problem, best, other) for other in tried) < wanted:
        return False
    seconded = sum(verdict.agree(problem, best, other) for other in windows)
    lone_atoms = best.outcome.atoms < _LONE * problem.samples and verdict.atoms_are_independent(
        problem, best
    )
    return seconded >= wanted or len(windows) >= _FEWEST_WINDOWS or (lone_atoms and seconded > 0)


def _best(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score)


def _chains(
    problem: Problem, firsts: Iterator[starts.Start]
) -> Generator[tuple[Candidate, bool, starts.Start], None, None]:
    """The first start is usually the last, so no thread runs ahead of it."""
    chain = partial(_chain, problem)
    yield from map(chain, itertools.islice(firsts, 1))
    yield from problem.pool.map(chain, firsts)


def _chain(problem: Problem, start: starts.Start) -> tuple[Candidate, bool, starts.Start]:
    """One start, and then its best shift for as long as that helps; and whether it is sure."""
    best = problem.attempt(*start)
    for _ in range(_MOST_SHIFTS):
        if _is_certain(problem, best) or verdict.is_sure(problem, best):
            return best, True, start
        shifted = shifts.best_shifted(problem, best.estimate)
        if shifted is None:
            break
        to_beat, kernel = best.score - problem.margin, shifted.kernel.copy()
        best = _best([best, _polished_again(problem, shifted, best)])
        # A fresh run costs more and reaches farther.
        if best.score > to_beat and _is_small(problem):
            best = _best([best, problem.attempt(kernel)])
        if best.score > to_beat:
            break
    if not _is_certain(problem, best):
        best = _best([best, _polished_again(problem, shifts.strong_part(best.estimate), best)])
        best = problem.overfit_and_prune(best) if _is_small(problem) else best
    return best, _is_certain(problem, best) or verdict.is_sure(problem, best), start


def _polished_again(problem: Problem, estimate: Estimate, parent: Candidate) -> Candidate:
    return problem.polished(
        estimate, FIRST_LEVEL * typical_peak(estimate.signal), parent.iterations
    )


def _is_small(problem: Problem) -> bool:
    return problem.layout.positions * problem.geometry.taps <= _SMALL


def _is_certain(problem: Problem, candidate: Candidate) -> bool:
    """Whether it is exact with equations to spare, by a kernel that has no room to grow."""
    if not problem.is_exact(candidate):
        return False
    kernel = candidate.estimate.kernel.reshape(problem.geometry.kernel_size)
    faint = 100 * problem.resolution
    fills = all(min(mass[0], mass[-1]) > faint for mass in profiles(np.abs(kernel)))
    unknowns = candidate.outcome.atoms + np.count_nonzero(np.abs(kernel) > faint)
    spare = np.count_nonzero(np.abs(problem.y) > problem.rounding) - unknowns
    # A wrong kernel can come near to exact with a trail of ever fainter atoms.
    heights = np.abs(candidate.estimate.signal)
    trail = np.count_nonzero(heights <= 1e-3 * heights.max()) - np.count_nonzero(heights == 0)
    return bool(candidate.outcome.atoms <= 1 or (fills and spare > 0 and trail <= 0.1 * unknowns))
