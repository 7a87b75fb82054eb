"""`Route`: a solver, with all that the rest of the program needs to know about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rocotorch.solver.batch import Batch
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Solutions, Task
from rocotorch.solver.workers import WorkerPool

Sizes = tuple[int, ...]
Sized = tuple[Sizes, np.ndarray | None]  # and a kernel to start from, if a reliable one was found
_BRIEF = 50_000  # lifted entries: a compiled kernel then returns within milliseconds


def _none_solved(batch: Batch, *_: object) -> list[int]:
    return list(range(len(batch.y)))


def _is_small(task: Task) -> bool:
    return task.options.max_iter is None and task.y.size * task.options.geometry.taps <= _BRIEF


def never(task: Task) -> bool:
    """For a route that is never brief."""
    return False


class Route(NamedTuple):
    """One way to solve a problem. `rocotorch.applications.routes` lists them in order."""

    name: str
    applies: Callable[[Task], bool]
    solve: Callable[[Task], Solution]
    run_bytes: Callable[[tuple[int, ...], Options], int] = lambda shape, options: 0
    size: Callable[[Task], Sized] | None = None  # finds kernel_size; by default, by trial solves
    # It fills in the answers that it can find at once, and returns the indices of the others.
    shortcut: Callable[[Batch, Options, WorkerPool, Solutions], list[int]] = _none_solved
    is_brief: Callable[[Task], bool] = _is_small  # so that a thread would only slow it down
    compiles: bool = True  # Numba kernels, which the first call waits for
    # A picture's route is a search without a gradient, and then a differentiable restoration.
    find_blur: Callable[[Task], Any] | None = None
    restore: Callable[..., Any] | None = None
