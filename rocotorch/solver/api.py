"""`deconvolve`, the classic solver."""

import difflib
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from rocotorch import checks
from rocotorch.arrays import as_tensor
from rocotorch.result import ConvergenceWarning, FitWarning, Result
from rocotorch.solver import paper, sparse
from rocotorch.solver.batch import Batch
from rocotorch.solver.options import Options, with_preset
from rocotorch.solver.problem import Solution
from rocotorch.solver.workers import Crew, affordable_threads

_BAR = "deconvolving {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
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
    if progress:
        with tqdm(total=1.001, bar_format=_BAR, delay=1, leave=False) as bar:
            solutions = Crew(threads, bar.update).solve_all(solve, len(batch.y))
    else:
        solutions = Crew(threads).solve_all(solve, len(batch.y))
    if kernel is None:
        solutions = [_conventional(solution, settings) for solution in solutions]
    misfits = [_misfit(*pair) for pair in zip(batch.y.cpu().numpy(), solutions, strict=True)]
    _warn(solutions, [unexplained for _, unexplained in misfits], settings)
    return Result(
        signal=batch.like_data([s.signal for s in solutions]),
        kernel=batch.per_problem([s.kernel for s in solutions]),
        reconstruction=batch.like_data([s.reconstruction for s in solutions]),
        baseline=batch.like_data([s.baseline for s in solutions]),
        noise=batch.per_problem([float(s.noise) for s in solutions]),
        residual=batch.per_problem([residual for residual, _ in misfits]),
        iterations=batch.per_problem([s.iterations for s in solutions], torch.int64),
        converged=batch.per_problem([s.converged for s in solutions], torch.bool),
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
) -> tuple[Callable[[int, Crew], Solution], int]:
    """The function that solves the i-th problem, and how many threads memory allows it."""
    shape, threads = tuple(batch.y.shape[1:]), torch.get_num_threads()
    if options.method == "paper":
        size = paper.run_bytes(shape, options, batch.y.element_size())
        way_out = "use a smaller kernel_size, crop y, or use method='roco', which works in pieces"
        threads = affordable_threads(size, threads, way_out)
        return lambda i, crew: paper.solve(batch.y[i], options, crew), threads

    y, precision = batch.y.cpu().numpy(), torch.finfo(batch.dtype).eps
    if kernel is not None:
        known = batch.kernels(kernel, "kernel", options.kernel_size)
        return lambda i, crew: sparse.solve_known(y[i], precision, options, crew, known[i]), threads
    guesses: Any = [None] * len(y)
    if initial_kernel is not None:
        guesses = batch.kernels(initial_kernel, "initial_kernel", options.kernel_size)
    way_out = "use a smaller kernel_size, or downsample y and the kernel with it"
    threads = affordable_threads(sparse.run_bytes(shape, options), threads, way_out)
    return lambda i, crew: sparse.solve_blind(y[i], precision, options, crew, guesses[i]), threads


def _conventional(solution: Solution, options: Options) -> Solution:
    """Fix the scale and the sign that x and h could trade."""
    taps = solution.kernel.ravel()
    gain = taps.sum() if options.nonnegative_kernel else np.linalg.norm(taps)
    if not (options.nonnegative or options.nonnegative_kernel):
        gain *= np.sign(taps[np.argmax(taps != 0 if options.method == "paper" else np.abs(taps))])
    return solution._replace(signal=solution.signal * float(gain), kernel=solution.kernel / gain)


def _misfit(y: np.ndarray, solution: Solution) -> tuple[float, float]:
    """The relative residual, and the share of the energy above the baseline that is not fitted."""
    unit = float(np.nanmax(np.abs(y))) or 1.0
    error, total, events = (
        float(np.nansum(np.square((y - part) / unit), dtype=np.float64))
        for part in (solution.reconstruction, 0, solution.baseline)
    )
    return (error / (total or 1)) ** 0.5, error / events if error > 1e-10 * total else 0.0


def _warn(solutions: list[Solution], unexplained: list[float], options: Options) -> None:
    def warn(affected: list[bool], kind: type[Warning], message: str) -> None:
        if any(affected):
            where = f"in {sum(affected)} of {len(affected)} problems, " * (len(affected) > 1)
            warnings.warn(where + message, kind, stacklevel=4)

    cure = "raise max_iter"
    if options.method == "roco" and options.noise == 0:
        cure = "no sparse fit is exact: use noise='auto', or check boundary and kernel_size"
    stalled = [not s.converged and options.tol > 0 for s in solutions]
    warn(stalled, ConvergenceWarning, f"the solve did not converge; {cure}")
    warn(
        [s.cramped for s in solutions],
        FitWarning,
        "the kernel runs into the edge of its window; try a larger kernel_size",
    )
    warn(
        [share > _LEAST_EXPLAINED and options.method == "roco" for share in unexplained],
        FitWarning,
        "the model explains under half of y's energy; y may be mostly noise, or need a baseline, "
        "another preset or fewer sign constraints",
    )
