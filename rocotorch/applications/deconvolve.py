"""`deconvolve`, the classic solver."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rocotorch.applications import table
from rocotorch.applications.dispatch import sized, solve_batch
from rocotorch.common import checks
from rocotorch.core.operators import crop
from rocotorch.noise.sparsity import looks_like_picture
from rocotorch.noise.trends import has_background
from rocotorch.results.result import Result, where
from rocotorch.results.status import ConvergenceWarning, FitWarning, Status
from rocotorch.solver.batch import Batch
from rocotorch.solver.options import axes_to_size, resolve

_FEW_COLUMNS = 20  # rows shorter than this are a table's, if there are ten times as many of them


def deconvolve(
    y: Any,
    kernel_size: checks.Size | str | Sequence[str] | None = None,
    *,
    preset: str | None = None,
    channel_axis: int | None = None,
    sensor_axis: int | None = None,
    kernel: Any = None,
    initial_kernel: Any = None,
    progress: bool = False,
    **options: Any,
) -> Result[Any]:
    """Recover a sparse x and a short kernel h from y = x ∗ h + baseline + noise.

    Arrays give arrays and tensors give tensors, on their device and in their floating type. No
    gradient flows; for that, use the `Deconvolve` layer.

    Args:
        y: The data. Its last `len(kernel_size)` axes are deconvolved, and the axes before them
            are independent problems. NaN marks a missing sample.
        kernel_size: Taps per axis, for 1, 2 or 3 axes. Too large is safer than too small.
            Left out, or `"auto"`, it is found: over two axes for the presets `"photo"`,
            `"text"` and `"points"`, and otherwise over one. `("auto", "auto")` asks for two.
        preset: `"spikes"`, `"calcium"`, `"points"`, `"photo"` or `"text"`: a bundle of the
            options below. An explicit option wins.
        channel_axis: A leading axis, or the last, whose slices share one kernel.
        sensor_axis: An axis whose slices share one signal, and each have their own kernel.
        kernel: A known kernel. Only x is solved for, and the kernel comes back unchanged;
            but under `"photo"` and `"text"` it is first scaled to sum to one.
        initial_kernel: A guess at the kernel, such as a network's, to try before any other.
        progress: Show a progress bar on long work.

    Keyword Args:
        method: `"roco"` (the default) is ROCO with search and polish. `"paper"` is the printed
            iteration, and `"convex"` the relaxation that it starts from. `"adm"`, `"iadm"`,
            `"homotopy-adm"` and `"homotopy-iadm"` are the paper's baselines.
        boundary: `"open"` (the default: y is a crop of something larger) or `"circular"`.
        origin: The tap at lag zero: `"center"` (the default) or `"start"`.
        nonnegative: Keep x at or above zero.
        nonnegative_kernel: Keep h at or above zero. It then sums to one rather than having unit
            norm.
        noise: The noise's standard deviation, `0` for exact data, or `"auto"` (the default).
        baseline: `None` (the default), `"constant"`, `"smooth"` or `"wandering"`, which has
            closer knots. `"smooth"` takes those too if a trace needs them. With a known kernel, the
            default is `"smooth"` if the data plainly has a background.
        prior: `"sparse"` (the default: x is sparse), `"edges"` (its gradient is) or `"ink"` (x
            is ink on a plain background).
        kernel_prior: `"free"` (the default); or `"decay"`, which pulls a 1D kernel toward a rise
            and a decay, as far as the data is too weak to say more.
        n_kernels: How many kernels to find, each with its own signal; or `"auto"`. `kernel` is
            then `(*problems, K, S, *size)` and `signal` `(*problems, K, *space)`, with the
            strongest first. The S axis is there only with `sensor_axis`.
        rho: The ADMM penalty ρ. A smaller one gives a higher threshold.
        max_iter: The most iterations in one run.
        tol: A run ends once an iteration changes it by less; 0 runs all `max_iter` iterations.
        starts: The most starts that the search may try.
        seed: The seed of the random starts.

    Returns:
        A `Result`. Look at its `reliable` before you use it.

    Warns:
        ConvergenceWarning: The stopping rule was not met.
        FitWarning: An answer is unreliable for any other reason.
        UserWarning: The answer is reliable, but samples were set aside or a baseline was added.

    Example:
        >>> from rocotorch import data, metrics
        >>> y, x, h = data.synthetic(800, 10, snr=20, boundary="open", seed=0)
        >>> result = deconvolve(y, 10)
        >>> bool(result.reliable and metrics.kernel_error(result.kernel, h) < 0.03)
        True
    """
    guided = kernel is not None or initial_kernel is not None
    free_axes = axes_to_size(kernel_size, table.default_axes(preset))
    if free_axes:  # until the size is found, one tap on each axis stands in for it
        kernel_size = None if guided else (1,) * free_axes
    options = table.solver_options(preset, options)
    settings = resolve(kernel_size, kernel, initial_kernel, options, sensor_axis is not None)
    if settings.has_bank and channel_axis is not None:
        raise ValueError(
            "channel_axis cannot be combined with n_kernels or sensor_axis; leave it out to solve "
            "each channel on its own, or join the channels end to end with NaN between them"
        )
    name = "sensor_axis" if settings.has_bank else "channel_axis"
    shared = sensor_axis if settings.has_bank else channel_axis
    batch = Batch(y, settings.geometry, shared, kernel is not None, name)
    _warn_if_rows(y, kernel_size, preset, shared is None)
    if kernel_size is None:
        _check_unambiguous(settings.kernel_size, batch.y.shape[2:])
    if free_axes and not guided:
        _check_long_enough(batch, name)
        settings, initial_kernel = sized(batch, settings)
    notes = []
    may_add_baseline = (
        kernel is not None and settings.prior == "sparse" and "baseline" not in options
    )
    if (
        may_add_baseline
        and settings.noise != 0
        and has_background(batch.host, settings.kernel_size)
    ):
        settings = replace(settings, baseline="smooth")
        notes.append(
            "y has a background, so baseline='smooth' was fitted; to fit none, set baseline=None"
        )
    answers = solve_batch(batch, settings, kernel, initial_kernel, progress)
    _warn(answers.status, answers.outliers, notes)
    signal, kernels, count = crop(answers.signal, settings.geometry), answers.kernel, None
    if settings.has_bank:
        count = int(kernels.reshape(*kernels.shape[:2], -1).any(2).sum(1).max())
        rows = 0 if settings.n_kernels is None else slice(count)
        signal, kernels = (
            signal[:, rows].copy(),
            kernels[:, rows, slice(None) if settings.has_sensors else 0],
        )
    return Result(
        signal=batch.per_problem(signal) if settings.has_bank else batch.like_data(signal),
        kernel=batch.per_problem(np.ascontiguousarray(kernels)),
        reconstruction=batch.like_data(answers.reconstruction),
        baseline=batch.like_data(answers.baseline),
        noise=batch.per_problem(answers.noise),
        residual=batch.per_problem(answers.residual(batch.host)),
        iterations=batch.per_problem(answers.iterations),
        converged=batch.per_problem(answers.converged),
        reliable=batch.per_problem(np.array([status.reliable for status in answers.status])),
        status=batch.per_problem(answers.status),
        outliers=batch.like_data(answers.outliers),
        channel_axis=channel_axis,
        sensor_axis=sensor_axis,
        n_kernels=None if settings.n_kernels is None else count,
        route=batch.per_problem(answers.route),
        misfit=batch.like_data(answers.misfit(batch.host)) if settings.prior == "sparse" else None,
        geometry=settings.geometry,
        known_kernel=kernel is not None,
    )


def _warn_if_rows(y: Any, kernel_size: Any, preset: str | None, plain_axes: bool) -> None:
    """Warn if a picture is about to be taken apart into rows."""
    sizes = checks.plain(kernel_size)
    if np.ndim(y) < 2 or not plain_axes or np.size(sizes) != 1:
        return
    if table.default_axes(preset) == 2 and isinstance(sizes, int):
        warnings.warn(
            f"kernel_size={sizes} deconvolves each row on its own; for a square window pass "
            f"kernel_size={(sizes, sizes)}, or to keep the rows pass ({sizes},)",
            stacklevel=3,
        )
    elif preset is None and sizes == [1] and np.ndim(y) == 2 and looks_like_picture(y):
        warnings.warn(
            "y looks like a picture, but each of its rows is deconvolved on its own; for a "
            "picture set preset='text', 'photo' or 'points'",
            stacklevel=3,
        )


def _check_unambiguous(sizes: tuple[int, ...], space: tuple[int, ...]) -> None:
    if len(sizes) > 1 and sizes[0] == space[0] > 1:
        raise ValueError(
            f"the kernel {sizes} and y have the same first axis, so it may be one kernel for each "
            f"problem; say so with kernel_size={sizes[1:]}, or else pass kernel_size={sizes}"
        )


def _check_long_enough(batch: Batch, axis_name: str) -> None:
    space = tuple(batch.y.shape[2:])
    if len(space) == 1 and space[0] < min(_FEW_COLUMNS, len(batch.y) / 10):
        raise ValueError(
            f"y's last axes, {space}, are too short to find a kernel_size on; if its traces are "
            f"columns, transpose it so that time is the last axis (or set {axis_name}=-1)"
        )


def _warn(statuses: np.ndarray, outliers: np.ndarray, notes: list[str]) -> None:
    """One warning, with each cause and its cure, and with where any outliers lie."""
    counts = Counter(status for status in statuses if not status.reliable)
    lines = [
        f"in {count} of {len(statuses)} problems, " * (len(statuses) > 1) + status.message
        for status, count in counts.most_common()
    ]
    if count := np.count_nonzero(outliers):
        first = int(outliers.reshape(len(outliers), -1).any(1).argmax())
        places = where(outliers[first].any(0))
        lines.append(
            f"{count} samples were set aside: the model does not fit at {places}"
            + f" of problem {first}, and perhaps in others" * (len(statuses) > 1)
            + "; see outliers"
        )
    category: type[Warning] = FitWarning if counts else UserWarning
    if counts.keys() & {Status.NOT_CONVERGED, Status.NOT_EXACT}:
        category = ConvergenceWarning
    if lines or notes:
        warnings.warn("\n".join(lines + notes), category, stacklevel=3)
