"""Solving a batch: each problem goes to its method, on as many threads as memory allows."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from rocotorch.common.choices import BASELINE_METHODS
from rocotorch.cpu.jit import announce_compilation
from rocotorch.solver.batch import Batch
from rocotorch.solver.edges import solve as edges
from rocotorch.solver.options import Options
from rocotorch.solver.reference import baselines, convex, paper
from rocotorch.solver.several import solve as several
from rocotorch.solver.solution import Solution, Solutions
from rocotorch.solver.sparse import decay, exact_recovery
from rocotorch.solver.sparse import solve as sparse
from rocotorch.solver.workers import WorkerPool, affordable_threads, progress_bar

Job = Callable[..., Solution]  # it takes `pool`

_SMALLER_LIFTING = "use a smaller kernel_size, crop y, or use method='roco', which works in pieces"
_BRIEF = 50_000  # lifted entries: a kernel then returns within milliseconds


def solve_batch(
    batch: Batch,
    options: Options,
    kernel: Any = None,
    initial_kernel: Any = None,
    progress: bool = False,
) -> Solutions:
    """Every problem's answer, under the conventions for scale and sign."""
    job, threads = _plan(batch, options, kernel, initial_kernel)
    interactive = hasattr(sys, "ps1") or sys.flags.interactive or "ipykernel" in sys.modules
    if (
        (progress or interactive)
        and options.prior == "sparse"
        and not (decay.applies(options) or options.has_bank)
    ):
        announce_compilation()
    answers = Solutions.empty(batch.host, options)
    keep = partial(answers.put, options=options)
    unguided = kernel is None and initial_kernel is None
    with progress_bar(progress) as advance:
        pool = WorkerPool(threads, advance)
        todo = list(range(len(batch.y)))
        if unguided and exact_recovery.applies(batch.host, batch.precision, options):
            todo = exact_recovery.solve(batch.host, batch.precision, options, pool, answers)
        pool = replace(pool, uses_torch=options.method in ("roco", "convex"))
        samples = batch.host[0].size
        if len(todo) == 1 and _is_brief(samples, options):
            keep(todo[0], job(todo[0])(pool=replace(pool, threads=1)))
        else:
            pool.solve_all(lambda i, pool: keep(i, job(i)(pool=pool)), todo)
    if kernel is None and not options.has_bank:
        answers.fix_scale_and_sign(options)
    return answers


def _is_brief(samples: int, options: Options) -> bool:
    """Whether a thread would only slow the problem down, and Ctrl-C can wait for its kernels."""
    plain = options.prior == "sparse" and not options.has_bank and options.max_iter is None
    return plain and samples * options.geometry.taps <= _BRIEF


def _plan(
    batch: Batch, options: Options, kernel: Any, initial_kernel: Any
) -> tuple[Callable[[int], Job], int]:
    """Each problem's job, and how many threads memory allows."""
    shape, threads = tuple(batch.y.shape[1:]), torch.get_num_threads()
    if options.method == "paper":
        size = paper.run_bytes(shape, options, batch.y.element_size())
        threads = affordable_threads(size, threads, _SMALLER_LIFTING)
        return lambda i: partial(paper.solve, batch.y[i], options), threads

    y, precision = batch.host, batch.precision
    if options.method == "convex":
        threads = affordable_threads(convex.run_bytes(shape, options), threads, _SMALLER_LIFTING)
        return lambda i: partial(convex.solve, y[i], options), threads
    if options.method in BASELINE_METHODS:
        return lambda i: partial(baselines.solve, y[i], precision, options), threads
    prior = several if options.has_bank else edges if options.prior == "edges" else sparse
    known = batch.kernels(kernel, "kernel", options)
    guesses = batch.kernels(initial_kernel, "initial_kernel", options)
    if kernel is None:
        way_out = "use a smaller kernel_size, or downsample y and the kernel with it"
        threads = affordable_threads(prior.run_bytes(shape, options), threads, way_out)

    def job(i: int) -> Job:
        return partial(prior.solve, y[i], precision, options, known=known[i], initial=guesses[i])

    return job, threads
