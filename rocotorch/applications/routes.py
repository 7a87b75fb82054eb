"""The table that says which solver a problem goes to. Nothing else chooses one.

`Result.route` gives the route's name, or that of a shortcut that the data allowed: `"exact"` for
noise-free spikes, `"stack"` for stars that look alike, `"streaks"` for the lights of a night scene,
and `"steps"` for noise-free steps in 1D.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rocotorch.applications.events import baselines, screened, sizing, steps
from rocotorch.applications.events.several import solve as several
from rocotorch.applications.events.sparse import decay, dense, exact_recovery
from rocotorch.applications.events.sparse import solve as sparse
from rocotorch.applications.photo import route as edges
from rocotorch.applications.text import route as ink
from rocotorch.common.choices import BASELINE_METHODS
from rocotorch.solver.batch import Batch
from rocotorch.solver.options import Options
from rocotorch.solver.reference import convex, paper
from rocotorch.solver.solution import Solution, Solutions, Task
from rocotorch.solver.workers import WorkerPool

_BRIEF = 50_000  # lifted entries: a compiled kernel then returns within milliseconds


def solve(task: Task) -> Solution:
    """Solve one problem by its route."""
    route = choose(task)
    solution = route.solve(task)
    return solution._replace(route=solution.route or route.name)


def find_size(task: Task) -> sizing.Found:
    """Find one problem's kernel size, by the rule of the route that a small window would take."""
    small = replace(task.options, kernel_size=sizing.smallest(task)[0])
    return choose(task._replace(options=small)).size(task)


def choose(task: Task) -> "Route":
    """The first route that applies to this problem."""
    return next(route for route in ROUTES if route.applies(task))


def _none_solved(batch: Batch, *_: object) -> list[int]:
    return list(range(len(batch.y)))


def _is_small(task: Task) -> bool:
    return task.options.max_iter is None and task.y.size * task.options.geometry.taps <= _BRIEF


def _by_trial(task: Task) -> sizing.Found:
    return sizing.by_trial(solve, task)


class Route(NamedTuple):
    """A solver, with all that the rest of the program needs to know about it."""

    name: str
    applies: Callable[[Task], bool]
    solve: Callable[[Task], Solution]
    run_bytes: Callable[[tuple[int, ...], Options], int] = lambda shape, options: 0
    size: Callable[[Task], sizing.Found] = _by_trial
    # It fills in the answers that it can find at once, and returns the indices of the others.
    shortcut: Callable[[Batch, Options, WorkerPool, Solutions], list[int]] = _none_solved
    is_brief: Callable[[Task], bool] = _is_small  # so that a thread would only slow it down
    compiles: bool = True  # Numba kernels, which the first call waits for


def _sparse(task: Task) -> Solution:
    """One fit of screened data. The check of a known kernel asks for blind fits too."""
    if task.known is not None:
        return sparse.solve_known(task)
    return sparse.from_stack(task) or sparse.solve(task)


def _never(task: Task) -> bool:
    return False


_screened = partial(screened.solve, _sparse)

ROUTES = (  # the first that applies is taken
    Route("paper", lambda task: task.options.method == "paper", paper.solve, paper.run_bytes),
    Route("convex", lambda task: task.options.method == "convex", convex.solve, convex.run_bytes),
    Route("baseline", lambda task: task.options.method in BASELINE_METHODS, baselines.solve),
    Route(
        "several",
        lambda task: task.options.has_bank,
        partial(screened.solve, several.solve, compares=False),
        several.run_bytes,
        is_brief=_never,
        compiles=False,
    ),
    Route(
        "edges",
        lambda task: task.options.prior == "edges" and task.options.geometry.ndim == 1,
        steps.solve,
        sparse.run_bytes,
        partial(sizing.by_trial, solve, slopes=True),
        is_brief=_never,
    ),
    Route(
        "edges",
        lambda task: task.options.prior == "edges",
        edges.solve,
        edges.run_bytes,
        sizing.of_shake,
        is_brief=_never,
        compiles=False,
    ),
    Route(
        "ink",
        lambda task: task.options.prior == "ink",
        ink.solve,
        ink.run_bytes,
        ink.find_size,
        is_brief=_never,
        compiles=False,
    ),
    Route(
        "decay",
        lambda task: decay.applies(task.options) and task.has_signal,
        partial(screened.solve, decay.solve, compares=False),
        size=sizing.of_decay,
        compiles=False,
    ),
    Route("known-kernel", lambda task: task.known is not None, _screened),
    Route("dense", dense.applies, dense.solve, size=sizing.smallest, compiles=False),
    Route("search", lambda task: True, _screened, sparse.run_bytes, shortcut=exact_recovery.solve),
)
