"""Solving for x alone: in one piece, or in overlapping tiles."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rocotorch.applications.events.sparse.problem import Candidate, Problem
from rocotorch.core import regions, splines
from rocotorch.solver import tiling
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution
from rocotorch.solver.workers import WorkerPool

_POLISH_TILE_SAMPLES = 2**16  # samples: the margins add little, and the polish stays in the cache
_LEAST_TILE_MARGINS = 6  # margins


def solve(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution:
    """Find the signal of `(C, *space)` data under a known kernel, which comes back unchanged."""
    if y.size <= 2 * _POLISH_TILE_SAMPLES:
        return _whole(y, precision, options, pool, kernel)
    if options.baseline != "constant":
        return _stitched(y, precision, options, pool, kernel)
    # One level for all tiles, or it would step at the seams.
    levels = _stitched(y, precision, options, pool.part(0.5), kernel).baseline
    level = np.median(levels, axis=options.geometry.axes, keepdims=True)
    rest = _stitched(y - level, precision, replace(options, baseline=None), pool.part(0.5), kernel)
    return rest._replace(reconstruction=rest.reconstruction + level, baseline=rest.baseline + level)


def first_fit(problem: Problem, kernel: np.ndarray, iterations: int = 0) -> Candidate:
    """Find the atoms under a held kernel, starting from none."""
    first = problem.polished(problem.blank(kernel), math.inf, iterations, held=True)
    return problem.overfit_and_prune(first, held=True)


def _whole(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution:
    problem = Problem(y, precision, options, pool)
    rough = first_fit(problem, kernel)
    problem = problem.reweighted(rough)
    best = problem.polished(rough.estimate, 0.0, 0, final=True, held=True)
    solution = problem.solution(best)
    gain = solution.kernel.ravel() @ kernel.ravel()
    rounds = rough.outcome.rounds + best.outcome.rounds
    return solution._replace(
        signal=solution.signal / gain, kernel=kernel, iterations=rounds, held_kernel=True
    )


def _cover(space: tuple[int, ...], options: Options) -> list[regions.Tile]:
    """Tiles of even size, so that threads finish together."""
    spacings = [splines.knot_spacing(size) for size in options.kernel_size]
    if len(space) == 1:
        # Margins cost little here. Tiles begin on the knots, so neighbours fit the same spline.
        steps, margins = spacings, [2 * spacings[0]]
    else:
        steps, margins = [1] * len(space), [spacing // 2 for spacing in spacings]
    sides = []
    for length, step, margin in zip(space, steps, margins, strict=True):
        count = max(
            round(
                length / max(_POLISH_TILE_SAMPLES ** (1 / len(space)), _LEAST_TILE_MARGINS * margin)
            ),
            1,
        )
        sides.append(step * math.ceil(length / count / step))
    return regions.tiles(space, sides, margins, options.geometry.circular)


def _stitched(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution:
    """The answer for long data. Each channel of each tile is a problem of its own."""
    cropped, cover = replace(options, boundary="open"), _cover(y.shape[1:], options)
    jobs = [tile.of_channel(channel) for channel in range(len(y)) for tile in cover]
    solve_tile = partial(_whole, precision=precision, options=cropped, pool=pool, kernel=kernel)
    return tiling.stitched(solve_tile, y, len(y), jobs, cropped.geometry, pool)
