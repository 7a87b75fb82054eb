"""One problem under the sparse prior. The numbered steps are those of docs/method/events.md."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from rocotorch.applications.events.sparse import known_kernel, reliability, shifts, starts
from rocotorch.applications.events.sparse.problem import Problem
from rocotorch.applications.events.sparse.search import search
from rocotorch.results.status import Status
from rocotorch.solver import tiling
from rocotorch.solver.kernels import impulse
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task

_SEARCHED_SAMPLES, _SAMPLES_PER_TAP = 8192, 40  # enough to tell kernels apart
_REFINED_SAMPLES = 2**18  # to refine a kernel on; more leave the cache, and change nothing
_STACK_SAMPLES = 20_000  # to refine a stack on: dozens of bright stars
_WIDENING = 0.25  # a variance: 1/12 from the stacking, and 1/6 from fitting with two atoms an axis


def _search_samples(options: Options) -> int:
    return max(_SEARCHED_SAMPLES, _SAMPLES_PER_TAP * options.geometry.taps)


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory of one start's two lifted matrices."""
    block = tiling.block_shape(shape[1:], options.kernel_size)
    searched = min(math.prod(shape), max(_search_samples(options), math.prod(block)))
    padding = math.prod(1 + (k - 1) / n for k, n in zip(options.kernel_size, block, strict=True))
    return int(2 * 4 * searched * padding * options.geometry.taps)


def solve_known(task: Task) -> Solution:
    """Solve for the signal alone, under the task's known kernel."""
    return known_kernel.solve(
        task.y, task.precision, task.options, task.pool, np.asarray(task.known)
    )


def from_stack(task: Task) -> Solution | None:
    """The answer for stars that look alike, which show the kernel; None for any other data."""
    if task.initial is not None or not task.has_signal:
        return None
    stacked = starts.stacked_sources(task.y, task.options)
    if stacked is None:
        return None
    kernel, rounds, status = _refined_stack(_at_most(_STACK_SAMPLES, task), stacked)
    return solve_known(task._replace(known=kernel))._replace(
        iterations=rounds, status=status, held_kernel=task.y.size > _STACK_SAMPLES, route="stack"
    )


def _at_most(samples: int, task: Task) -> Problem:
    """The problem on all of the data, or on an excerpt of this many samples."""
    y, precision, options, pool = task[:4]
    if y.size <= samples:
        return Problem(y, precision, options, pool)
    excerpt = tiling.excerpt(y, tiling.block_shape(y.shape[1:], options.kernel_size), samples)
    return Problem(excerpt, precision, replace(options, boundary="open"), pool)


def solve(task: Task) -> Solution:
    """Find the kernel on as little of the data as will do, and refine it on more."""
    y, precision, options, pool, _, initial, _ = task
    if not task.has_signal:
        empty = solve_known(task._replace(known=impulse(options.geometry)))
        return empty._replace(status=Status.NO_SIGNAL)

    # 2 to 5. From each start run ROCO, polish and shift. Check the shortest description.
    tiled = y.size > _REFINED_SAMPLES
    problem = _at_most(
        _search_samples(options), task._replace(pool=pool.part(0.1 if tiled else 0.5))
    )
    best, status = search(problem, initial)

    # 6. Refine it on more data, with weights if the noise calls for them, and down to the noise.
    if y.size > _search_samples(options):
        kernel = (shifts.moved_to_origin(problem, best) or best.estimate).kernel
        problem = _at_most(_REFINED_SAMPLES, task)
        best = known_kernel.first_fit(problem, kernel, best.iterations)
        problem = problem.reweighted(best)
        best = problem.polished(best.estimate, 0.0, best.iterations)
    else:
        problem = problem.reweighted(best)
    if estimate := shifts.moved_to_origin(problem, best):
        best = problem.polished(estimate, 0.0, best.iterations)
    if status in (Status.OK, Status.AMBIGUOUS) and shifts.is_truncated(problem, best):
        status = Status.TRUNCATED
    if best.outcome.noise > problem.rounding:
        best = problem.polished(best.estimate, 0.0, best.iterations, final=True)
    solution = problem.solution(best)
    if tiled:
        whole = known_kernel.solve(y, precision, options, pool.part(0.8), solution.kernel)
        solution = whole._replace(iterations=solution.iterations, held_kernel=False)
    return solution._replace(status=status)


def _refined_stack(problem: Problem, stacked: np.ndarray) -> tuple[np.ndarray, int, Status]:
    """The kernel after a free fit from the stack, the rounds that it took, and the status."""
    # Sources between pixels widen the stack, and need a narrower kernel. Those on the grid do not.
    narrow = np.maximum(stacked - _WIDENING / 2 * ndimage.laplace(stacked), 0)
    between, on_grid = (known_kernel.first_fit(problem, kernel) for kernel in (narrow, stacked))
    on_grid = problem.polished(on_grid.estimate, 0.0, 0)
    problem = problem.reweighted(between)
    between = problem.polished(between.estimate, 0.0, 0, final=True, held=True)
    both = [problem.polished(each.estimate, 0.0, 0, final=True) for each in (between, on_grid)]
    rough = min(both, key=lambda candidate: candidate.score)
    kernel = (shifts.moved_to_origin(problem, rough) or rough.estimate).kernel
    return (
        kernel.reshape(stacked.shape),
        rough.outcome.rounds,
        reliability.status_of_stack(problem, rough),
    )
