"""The default method under the sparse prior: search, polish, and tiles for long data."""

import itertools
import math
from dataclasses import replace

import numpy as np

from rocotorch.solver import tiling
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution
from rocotorch.solver.sparse import background, shifts, starts
from rocotorch.solver.sparse.elastic_net import spread_uncertain_atoms
from rocotorch.solver.sparse.problem import Candidate, Problem
from rocotorch.solver.sparse.search import search
from rocotorch.solver.workers import WorkerPool

_LARGEST_WHOLE = 2**18  # samples polished at once
_TILE = 2**15
_SAME_KERNEL = 0.995


def search_samples(options: Options) -> int:
    """The search needs no more samples than this to tell kernels apart."""
    return max(8192, 40 * options.geometry.taps)


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory of one start's two lifted matrices."""
    block = tiling.block_shape(shape[1:], options.kernel_size)
    searched = min(math.prod(shape), max(search_samples(options), math.prod(block)))
    padding = math.prod(1 + (k - 1) / n for k, n in zip(options.kernel_size, block, strict=True))
    return int(2 * 4 * searched * padding * options.geometry.taps)


def solve_blind(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, initial: np.ndarray | None
) -> Solution:
    """Find the kernel on as little of `(C, *space)` data as will do, and refine it on more."""
    if not (np.abs(y) > 0).any():
        return solve_known(y, precision, options, pool, starts.impulse(options.geometry))
    block = tiling.block_shape(y.shape[1:], options.kernel_size)

    def at_most(samples: int, pool: WorkerPool) -> Problem:
        if y.size <= samples:
            return Problem(y.astype(np.float64), precision, options, pool)
        excerpt = tiling.excerpt(y, block, samples)
        return Problem(excerpt, precision, replace(options, boundary="open"), pool)

    tiled = y.size > _LARGEST_WHOLE
    problem = at_most(search_samples(options), pool.part(0.1 if tiled else 0.5))
    best = search(problem, initial)
    if y.size > search_samples(options):
        kernel = (shifts.moved_to_origin(problem, best) or best.estimate).kernel
        problem = at_most(_LARGEST_WHOLE, pool)
        best = _given(problem, kernel, best.iterations)
        best = problem.polished(best.estimate, 0.0, best.iterations)
    if estimate := shifts.moved_to_origin(problem, best):
        best = problem.polished(estimate, 0.0, best.iterations)
    truncated = shifts.is_truncated(problem, best)
    solution = problem.solution(spread_uncertain_atoms(problem, _finished(problem, best)))
    if tiled:
        whole = solve_known(y, precision, options, pool.part(0.8), solution.kernel)
        solution = whole._replace(iterations=solution.iterations)
    return solution._replace(truncated=truncated)


def _finished(problem: Problem, candidate: Candidate) -> Candidate:
    """Fit down to the noise. If that bends a recording's kernel, do it with the kernel held."""
    if candidate.outcome.noise <= problem.rounding:
        return candidate
    fine = problem.polished(candidate.estimate.copy(), 0.0, candidate.iterations, final=True)
    bent = fine.estimate.kernel @ candidate.estimate.kernel < _SAME_KERNEL
    if not (problem.options.baseline and bent):
        return fine
    return problem.polished(candidate.estimate, 0.0, candidate.iterations, final=True, held=True)


def _given(problem: Problem, kernel: np.ndarray, iterations: int = 0) -> Candidate:
    first = problem.polished(problem.blank(kernel), math.inf, iterations, held=True)
    return problem.overfit_and_prune(first, held=True)


def solve_known(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution:
    """Solve for x alone. The kernel comes back as it was given."""
    if y.size > _LARGEST_WHOLE:
        return _tiled(y, precision, options, pool, kernel)
    return _whole(y, precision, options, pool, kernel)


def _whole(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution:
    problem = Problem(y.astype(np.float64), precision, options, pool)
    rough = _given(problem, kernel)
    best = problem.polished(rough.estimate, 0.0, 0, final=True, held=True)
    solution = problem.solution(spread_uncertain_atoms(problem, best))
    gain = solution.kernel.ravel() @ kernel.ravel()
    rounds = rough.outcome.rounds + best.outcome.rounds
    return solution._replace(signal=solution.signal / gain, kernel=kernel, iterations=rounds)


def _tiled(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution:
    if options.baseline == "constant":  # one level for all tiles, or it would step at the seams
        levels = _stitched(y, precision, options, pool.part(0.5), kernel).baseline
        level = np.median(levels, axis=options.geometry.axes, keepdims=True)
        rest = _stitched(
            y - level, precision, replace(options, baseline=None), pool.part(0.5), kernel
        )
        return rest._replace(
            reconstruction=rest.reconstruction + level, baseline=rest.baseline + level
        )
    return _stitched(y, precision, options, pool, kernel)


def _stitched(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution:
    # Tiles begin on the baseline's knots, so that neighbours fit the same spline.
    spacings = [background.knot_spacing(size) for size in options.kernel_size]
    side = _TILE ** (1 / len(spacings))
    sides = [spacing * max(round(side / spacing), 8) for spacing in spacings]
    margins = [spacing * (3 if options.baseline == "smooth" else 1) for spacing in spacings]
    cover = tiling.tiles(y.shape[1:], sides, margins, options.geometry.circular)
    jobs = list(itertools.product(range(len(y)), cover))
    cropped = replace(options, boundary="open")
    signal, reconstruction, baseline = (np.zeros(y.shape, y.dtype) for _ in range(3))

    def solve(job: tuple[int, tiling.Tile]) -> tuple[float, int, bool]:
        channel, (core, indices, inner) = job
        part = _whole(y[channel][np.ix_(*indices)][None], precision, cropped, pool, kernel)
        signal[channel][core] = part.signal[0][inner]
        reconstruction[channel][core] = part.reconstruction[0][inner]
        baseline[channel][core] = part.baseline[0][inner]
        pool.advance(1 / len(jobs))
        return part.noise, part.iterations, part.converged

    noises, rounds, converged = zip(*pool.map(solve, jobs), strict=True)
    noise = float(np.median([level for level in noises if level > 0] or 0))  # gaps have none
    return Solution(signal, kernel, reconstruction, baseline, noise, max(rounds), all(converged))
