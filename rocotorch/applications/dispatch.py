"""Solving a batch: each problem takes its route, on as many threads as memory allows."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rocotorch.applications import routes
from rocotorch.cpu.jit import announce_compilation
from rocotorch.solver.batch import Batch
from rocotorch.solver.options import Options
from rocotorch.solver.route import Sized
from rocotorch.solver.solution import Solutions, Task
from rocotorch.solver.workers import WorkerPool, affordable_threads, progress_bar

_WAY_OUT = "use a smaller kernel_size; crop or downsample y; or use method='roco', which tiles it"


def solve_batch(
    batch: Batch,
    options: Options,
    kernel: Any = None,
    initial_kernel: Any = None,
    progress: bool = False,
) -> Solutions:
    """Solve every problem of the batch, and apply the conventions for scale and sign."""
    problems = tasks(batch, options, kernel, initial_kernel)
    route = routes.choose(problems[0])
    size = route.run_bytes(batch.host.shape[1:], options) if kernel is None else 0
    threads = affordable_threads(size, torch.get_num_threads(), _WAY_OUT)
    interactive = hasattr(sys, "ps1") or sys.flags.interactive or "ipykernel" in sys.modules
    if (progress or interactive) and route.compiles:
        announce_compilation()
    answers = Solutions.empty(batch.host, options)

    def solve(i: int, pool: WorkerPool) -> None:
        answers.put(i, routes.solve(problems[i]._replace(pool=pool)), options)

    with progress_bar(progress) as advance:
        pool = WorkerPool(threads, advance)
        todo = list(range(len(batch.y)))
        if initial_kernel is None:
            todo = route.shortcut(batch, options, pool, answers)
        pool = replace(pool, uses_torch=options.method in ("roco", "convex"))
        if len(todo) == 1 and route.is_brief(problems[todo[0]]):
            solve(todo[0], replace(pool, threads=1))
        else:
            pool.solve_all(solve, todo)
    if kernel is None and not options.has_bank:
        answers.fix_scale_and_sign(options)
    return answers


def tasks(batch: Batch, options: Options, kernel: Any = None, initial: Any = None) -> list[Task]:
    """One `Task` for each problem of the batch."""
    known = batch.kernels(kernel, "kernel", options)
    guesses = batch.kernels(initial, "initial_kernel", options)
    pool = WorkerPool()
    return [
        Task(y, batch.precision, options, pool, held, guess, batch.device)
        for y, held, guess in zip(batch.host, known, guesses, strict=True)
    ]


def sized(batch: Batch, options: Options) -> tuple[Options, np.ndarray | None]:
    """Find a `kernel_size` that suits every problem.

    Returns the options with that size, and kernels to start from if reliable ones were found.
    """
    found: dict[int, Sized] = {}
    todo = tasks(batch, options)

    def find(i: int, pool: WorkerPool) -> None:
        found[i] = routes.find_size(todo[i]._replace(pool=pool))

    WorkerPool(torch.get_num_threads(), uses_torch=True).solve_all(find, range(len(todo)))
    sizes, kernels = zip(*[found[i] for i in range(len(todo))], strict=True)
    options = replace(options, kernel_size=tuple(np.max(sizes, 0).tolist()))
    if any(kernel is None for kernel in kernels) or options.method != "roco":
        return options, None
    spare = [options.geometry.taps - len(kernel) for kernel in kernels]
    padded = [np.pad(h, (n // 2, n - n // 2)) for h, n in zip(kernels, spare, strict=True)]
    return replace(options, starts=options.starts or 1), np.reshape(padded, (*batch.problems, -1))
