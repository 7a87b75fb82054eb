"""The search over starts. It ranks candidates by description length, and never sees the truth."""

import itertools
import math
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial

import numpy as np

from rocotorch.applications.events.sparse import reliability, shifts, starts, trails
from rocotorch.applications.events.sparse.problem import FIRST_LEVEL, Candidate, Problem
from rocotorch.cpu.atoms import Estimate, typical_peak
from rocotorch.results.status import Status

_SMALL_PROBLEM = 50_000  # lifted entries; up to here, a fresh ROCO run costs no more than a polish
# Starts: enough for three to agree; and the number beyond which more never help.
_FEWEST_STARTS, _MOST_STARTS = 4, 200
_WORK_BUDGET = 2_000_000  # lifted entries, summed over the starts: about a second
_AGREEING_STARTS = 3  # two agree on a wrong kernel too often
_FEWEST_WINDOW_STARTS = 8  # to try before common factors alone are believed
_ISOLATED_ATOM_RATE = 0.06  # atoms for each sample; a wrong kernel needs more


def search(problem: Problem, initial: np.ndarray | None) -> tuple[Candidate, Status]:
    """Try starts until they agree. Returns the best candidate, and the status of it.

    Starts are assessed in order, so the number of threads does not change the answer.
    """
    lifted = problem.layout.positions * problem.geometry.taps
    budget = problem.options.starts or min(
        max(_WORK_BUDGET // lifted, _FEWEST_STARTS), _MOST_STARTS
    )
    tried: list[Candidate] = []
    if initial is not None:
        tried.append(problem.attempt(starts.allowed(initial, problem), trusted=True))
        if reliability.is_certain(problem, tried[0]):
            return tried[0], Status.OK

    windows: list[Candidate] = []
    in_order = starts.in_order(problem, budget)
    firsts = itertools.islice(in_order, problem.options.starts and budget - len(tried))
    with closing(_chains(problem, firsts)) as chains:
        for candidate, sure, start in chains:
            tried.append(candidate)
            problem.pool.advance(1 / budget)
            if sure and _best(tried) is candidate:
                return candidate, Status.OK
            windows += [] if start.trusted else [candidate]
            if _have_agreed(problem, tried, windows):
                break
    best = problem.overfit_and_prune(_best(tried))
    return best, reliability.assess(problem, best, tried)


def _have_agreed(problem: Problem, tried: list[Candidate], windows: list[Candidate]) -> bool:
    """Common factors often share a false root, so starts from `windows` count for more."""
    best = _best(tried)
    if sum(reliability.agree(problem, best, other) for other in tried) < _AGREEING_STARTS:
        return False
    seconded = sum(reliability.agree(problem, best, other) for other in windows)
    if seconded >= _AGREEING_STARTS or len(windows) >= _FEWEST_WINDOW_STARTS:
        return True
    few_atoms = best.outcome.atoms < _ISOLATED_ATOM_RATE * problem.samples
    return seconded > 0 and few_atoms and reliability.atoms_are_independent(problem, best)


def _best(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score)


def _chains(
    problem: Problem, firsts: Iterator[starts.Start]
) -> Generator[tuple[Candidate, bool, starts.Start], None, None]:
    """Run the starts. The first usually suffices, so the others wait for it."""
    chain = partial(_chain, problem)
    yield from map(chain, itertools.islice(firsts, 1))
    yield from problem.pool.map(chain, firsts)


def _chain(problem: Problem, start: starts.Start) -> tuple[Candidate, bool, starts.Start]:
    """One start, and then its best shift for as long as that helps; and whether it is sure."""
    best = _without_edge_trails(problem, problem.attempt(*start))
    to_beat = math.inf
    while best.score <= to_beat:
        if _is_final(problem, best):
            return best, True, start
        if (shifted := shifts.best_shifted(problem, best.estimate)) is None:
            break
        to_beat, kernel = best.score - problem.margin, shifted.kernel.copy()
        best = _best([best, _polished_again(problem, shifted, best)])
        if best.score > to_beat and _is_small(problem):  # a fresh run reaches farther
            best = _best([best, problem.attempt(kernel)])
    if not reliability.is_certain(problem, best):
        best = _best([best, _polished_again(problem, shifts.strong_part(best.estimate), best)])
        best = problem.overfit_and_prune(best) if _is_small(problem) else best
    return best, _is_final(problem, best), start


def _without_edge_trails(problem: Problem, candidate: Candidate) -> Candidate:
    """The better of the candidate and its refit with atoms at the edge in place of trails."""
    if problem.is_exact(candidate) and not trails.are_present(candidate):
        return candidate
    if (mended := trails.replaced_by_edge_atoms(problem, candidate)) is None:
        return candidate
    return _best([candidate, problem.polished(mended, 0.0, candidate.iterations)])


def _is_final(problem: Problem, candidate: Candidate) -> bool:
    return reliability.is_certain(problem, candidate) or reliability.is_sure(problem, candidate)


def _polished_again(problem: Problem, estimate: Estimate, parent: Candidate) -> Candidate:
    return problem.polished(
        estimate, FIRST_LEVEL * typical_peak(estimate.signal), parent.iterations
    )


def _is_small(problem: Problem) -> bool:
    return problem.layout.positions * problem.geometry.taps <= _SMALL_PROBLEM
