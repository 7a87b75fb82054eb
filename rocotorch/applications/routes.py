"""The table that says which solver a problem goes to. Nothing else chooses one.

`Result.route` gives the route's name, or that of a shortcut that the data allowed: `"exact"` for
noise-free spikes, `"stack"` for stars that look alike, `"streaks"` for the lights of a night scene,
and `"steps"` for noise-free steps in 1D.
"""

from dataclasses import replace
from functools import partial

from rocotorch.applications.events import baselines, screened, sizing, steps
from rocotorch.applications.events.several import solve as several
from rocotorch.applications.events.sparse import decay, dense, exact_recovery
from rocotorch.applications.events.sparse import solve as sparse
from rocotorch.applications.photo import route as edges
from rocotorch.applications.text import route as ink
from rocotorch.common.choices import BASELINE_METHODS
from rocotorch.solver.reference import convex, paper
from rocotorch.solver.route import Route, Sized, never
from rocotorch.solver.solution import Solution, Task


def solve(task: Task) -> Solution:
    """Solve one problem by its route."""
    route = choose(task)
    solution = route.solve(task)
    return solution._replace(route=solution.route or route.name)


def find_size(task: Task) -> Sized:
    """Find one problem's kernel size, by the rule of the route that a small window would take."""
    small = replace(task.options, kernel_size=sizing.smallest(task)[0])
    size = choose(task._replace(options=small)).size
    return size(task) if size else sizing.by_trial(_size_trial, task)


def _size_trial(task: Task) -> Solution:
    """A solve of which only the kernel is needed.

    If all is non-negative, the test for clutter would not change it, and is slow in wide windows.
    """
    is_one_sided = task.options.nonnegative and task.options.nonnegative_kernel
    if is_one_sided and choose(task).solve is _screened:
        return screened.solve(_sparse, task, checks=False)
    return solve(task)


def choose(task: Task) -> Route:
    """The first route that applies to this problem."""
    return next(route for route in ROUTES if route.applies(task))


def _sparse(task: Task) -> Solution:
    """One fit of screened data. The check of a known kernel asks for blind fits too."""
    if task.known is not None:
        return sparse.solve_known(task)
    return sparse.from_stack(task) or sparse.solve(task)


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
        is_brief=never,
        compiles=False,
    ),
    Route(
        "edges",
        lambda task: task.options.prior == "edges" and task.options.geometry.ndim == 1,
        steps.solve,
        sparse.run_bytes,
        partial(sizing.by_trial, solve, gradients=True),
        is_brief=never,
    ),
    edges.ROUTE,
    ink.ROUTE,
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
