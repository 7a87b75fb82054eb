"""`deconvolve`, the classic solver."""

import difflib
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from rocotorch import checks
from rocotorch.arrays import as_tensor
from rocotorch.result import ConvergenceWarning, FitWarning, Result
from rocotorch.solver.batch import Batch
from rocotorch.solver.edges import solve as edges
from rocotorch.solver.options import BASELINE_METHODS, Options, with_preset
from rocotorch.solver.reference import baselines, paper
from rocotorch.solver.solution import Solution, Solutions
from rocotorch.solver.sparse import exact_recovery
from rocotorch.solver.sparse import solve as sparse
from rocotorch.solver.workers import WorkerPool, affordable_threads, progress_bar

_LEAST_EXPLAINED = 0.5


def deconvolve(
    y: Any,
    kernel_size: checks.Size | None = None,
    *,
    preset: str | None = None,
    channel_axis: int | None = None,
    kernel: Any = None,
    initial_kernel: Any = None,
    progress: bool = False,
    **options: Any,
) -> Result[Any]:
    """Recover a sparse x and a short kernel h from y = x ∗ h + baseline + noise.

    Arrays give arrays and tensors give tensors, on their device and in their floating type. No
    gradient flows; for that, use the `ROCO` layer.

    Args:
        y: The data. Its last `len(kernel_size)` axes are deconvolved, and the axes before them
            are independent problems. NaN marks a missing sample.
        kernel_size: Taps per axis, for 1, 2 or 3 axes. Too large is safer than too small.
        preset: `"spikes"`, `"calcium"`, `"points"` or `"photo"`: a bundle of the options below.
            An explicit option wins.
        channel_axis: A leading axis, or the last, whose slices share one kernel.
        kernel: A known kernel. Only x is solved for, and the kernel comes back unchanged.
        initial_kernel: A guess at the kernel, such as a network's, to try before any other.
        progress: Show a progress bar on long work.

    Keyword Args:
        method: `"roco"` (the default) is ROCO with search and polish. `"paper"` is the printed
            iteration. `"adm"`, `"iadm"`, `"homotopy-adm"` and `"homotopy-iadm"` are the paper's
            baselines.
        boundary: `"open"` (the default: y is a crop of something larger) or `"circular"`.
        origin: The tap at lag zero: `"center"` (the default) or `"start"`.
        nonnegative: Keep x at or above zero.
        nonnegative_kernel: Keep h at or above zero. It then sums to one rather than having unit
            norm.
        noise: The noise's standard deviation, `0` for exact data, or `"auto"` (the default).
        baseline: `None` (the default), `"constant"` or `"smooth"`.
        prior: `"sparse"` (the default: x is sparse) or `"edges"` (its gradient is).
        rho: The ADMM penalty ρ.
        max_iter: The most iterations in one run.
        tol: A run ends once an iteration changes it by less; 0 runs all `max_iter` iterations.
        starts: The most starts that the search may try.
        seed: For the starts.

    Warns:
        ConvergenceWarning: The stopping rule was not met.
        FitWarning: The kernel runs into the edge of its window, or the fit explains little.

    Example:
        >>> from rocotorch import data, metrics
        >>> y, x, h = data.synthetic(400, 10, theta=0.1, seed=0)
        >>> result = deconvolve(y, 10, boundary="circular")
        >>> bool(metrics.kernel_error(result.kernel, h) < 1e-9)
        True
    """
    settings = _options(kernel_size, kernel, initial_kernel, with_preset(preset, options))
    batch = Batch(y, settings.kernel_size, channel_axis)
    solve, threads = _plan(batch, settings, kernel, initial_kernel)
    answers = Solutions.empty(batch.host, settings.kernel_size)
    with progress_bar(progress) as advance:
        pool, todo = WorkerPool(threads, advance), list(range(len(batch.y)))
        if (
            kernel is None
            and initial_kernel is None
            and exact_recovery.applies(batch.y.shape, settings)
        ):
            todo = exact_recovery.solve(batch.host, batch.precision, settings, pool, answers)
        pool.solve_all(lambda i, pool: answers.put(i, solve(i, pool)), todo)
    if kernel is None:
        answers.fix_scale_and_sign(settings)
    residual, unexplained = answers.misfits(batch.host, settings.baseline is not None)
    _warn(answers, unexplained, settings)
    return Result(
        signal=batch.like_data(answers.signal),
        kernel=batch.per_problem(answers.kernel),
        reconstruction=batch.like_data(answers.reconstruction),
        baseline=batch.like_data(answers.baseline),
        noise=batch.per_problem(answers.noise),
        residual=batch.per_problem(residual),
        iterations=batch.per_problem(answers.iterations),
        converged=batch.per_problem(answers.converged),
    )


def _options(kernel_size: Any, kernel: Any, initial: Any, given: dict[str, Any]) -> Options:
    names = [field.name for field in fields(Options)][1:]
    for name in given.keys() - set(names):
        close = difflib.get_close_matches(name, [*names, "preset", "kernel_size", "channel_axis"])
        hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(names)}"
        raise TypeError(f"deconvolve has no option {name!r}; {hint}")
    if kernel is not None and initial is not None:
        raise ValueError("kernel is known and initial_kernel is a guess; pass only one of them")
    guide = initial if kernel is None else kernel
    if kernel_size is None:
        if guide is None:
            raise TypeError("give kernel_size, such as 10 or (9, 9), or a known kernel")
        kernel_size = tuple(as_tensor(guide, "kernel").shape)
    options = Options(checks.kernel_size(kernel_size), **given)
    if guide is not None and options.method != "roco":
        raise ValueError(f"method={options.method!r} takes no kernel; use method='roco'")
    return options


def _plan(
    batch: Batch, options: Options, kernel: Any, initial_kernel: Any
) -> tuple[Callable[[int, WorkerPool], Solution], int]:
    """The function that solves the i-th problem, and how many threads memory allows it."""
    shape, threads = tuple(batch.y.shape[1:]), torch.get_num_threads()
    if options.method == "paper":
        size = paper.run_bytes(shape, options, batch.y.element_size())
        way_out = "use a smaller kernel_size, crop y, or use method='roco', which works in pieces"
        threads = affordable_threads(size, threads, way_out)
        return lambda i, pool: paper.solve(batch.y[i], options, pool), threads

    prior = edges if options.prior == "edges" else sparse
    y, precision = batch.host, batch.precision
    if options.method in BASELINE_METHODS:
        return lambda i, pool: baselines.solve(y[i], precision, options, pool), threads
    if kernel is not None:
        known = batch.kernels(kernel, "kernel", options.kernel_size)
        return lambda i, pool: prior.solve_known(y[i], precision, options, pool, known[i]), threads
    guesses: Any = [None] * len(y)
    if initial_kernel is not None:
        guesses = batch.kernels(initial_kernel, "initial_kernel", options.kernel_size)
    way_out = "use a smaller kernel_size, or downsample y and the kernel with it"
    threads = affordable_threads(prior.run_bytes(shape, options), threads, way_out)
    return lambda i, pool: prior.solve_blind(y[i], precision, options, pool, guesses[i]), threads


def _warn(answers: Solutions, unexplained: np.ndarray, options: Options) -> None:
    def warn(affected: np.ndarray, kind: type[Warning], message: str) -> None:
        if affected.any():
            where = f"in {affected.sum()} of {len(affected)} problems, " * (len(affected) > 1)
            warnings.warn(where + message, kind, stacklevel=4)

    cure = "raise max_iter"
    if options.method == "roco" and options.noise == 0:
        cure = "no sparse fit is exact: use noise='auto', or check boundary and kernel_size"
    stalled = ~answers.converged & (options.tol > 0)
    warn(stalled, ConvergenceWarning, f"the solve did not converge; {cure}")
    warn(
        answers.truncated,
        FitWarning,
        "the kernel runs into the edge of its window; try a larger kernel_size",
    )
    warn(
        (unexplained > _LEAST_EXPLAINED) & (options.method == "roco"),
        FitWarning,
        "the model explains under half of y's energy; y may be mostly noise, or need a baseline, "
        "another preset or fewer sign constraints",
    )
