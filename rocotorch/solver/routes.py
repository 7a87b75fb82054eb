"""The table that says which solver a problem goes to. `Result.route` gives the name.

Four shortcuts depend on the data, and give names of their own: `"exact"` for noise-free spikes,
`"stack"` for stars that look alike, `"streaks"` for the lights of a night scene, and `"steps"`
for noise-free steps in 1D.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rocotorch.common.choices import BASELINE_METHODS
from rocotorch.solver import screened
from rocotorch.solver.edges import solve as edges
from rocotorch.solver.options import Options
from rocotorch.solver.reference import baselines, convex, paper
from rocotorch.solver.several import solve as several
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.sparse import decay, dense
from rocotorch.solver.sparse import solve as sparse


class Route(NamedTuple):
    """A solver, with the test of whether it applies and the memory that one run of it needs."""

    name: str
    applies: Callable[[Task], bool]
    solve: Callable[[Task], Solution]
    run_bytes: Callable[[tuple[int, ...], Options], int] = lambda shape, options: 0


_several = partial(screened.solve, several.solve, compares=False)
_decay = partial(screened.solve, decay.solve, compares=False)
_sparse = partial(screened.solve, sparse.solve)

ROUTES = (  # the first that applies is taken
    Route("paper", lambda task: task.options.method == "paper", paper.solve, paper.run_bytes),
    Route("convex", lambda task: task.options.method == "convex", convex.solve, convex.run_bytes),
    Route("baseline", lambda task: task.options.method in BASELINE_METHODS, baselines.solve),
    Route("several", lambda task: task.options.has_bank, _several, several.run_bytes),
    Route("edges", lambda task: task.options.prior == "edges", edges.solve, edges.run_bytes),
    Route("decay", lambda task: decay.applies(task.options) and task.has_signal, _decay),
    Route("known-kernel", lambda task: task.known is not None, _sparse),
    Route("dense", dense.applies, dense.solve),
    Route("search", lambda task: True, _sparse, sparse.run_bytes),
)


def choose(task: Task) -> Route:
    """The first route that applies to this problem."""
    return next(route for route in ROUTES if route.applies(task))


def solve(task: Task) -> Solution:
    """Solve one problem by its route."""
    route = choose(task)
    solution = route.solve(task)
    return solution._replace(route=solution.route or route.name)
