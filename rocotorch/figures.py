"""Figures of a result. They are plain Matplotlib figures, made without pyplot's global state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rocotorch.arrays import as_tensor
from rocotorch.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000
_MOST_PIXELS_ACROSS = 1500
_CLOSE_UP_KERNELS = 15


def plot(
    y: Any, result: Result[Any], *, index: int = 0, channel_axis: int | None = None, title: str = ""
) -> Figure:
    """Draw the data, the fit, the signal, the kernel and the residual of one problem.

    Args:
        y: The data that was deconvolved.
        result: What `deconvolve` or a layer's `solve` returned.
        index: Which problem of a batch, counted in row-major order.
        channel_axis: As given to `deconvolve`. Three channels of an image are drawn in colour;
            otherwise the first is drawn. Volumes are drawn as maximum projections.
        title: Drawn as it is.

    Example:
        >>> import rocotorch as rt
        >>> y = rt.data.synthetic(400, 10, seed=0).y
        >>> figure = rt.plot(y, rt.deconvolve(y, 10, boundary="circular"))
    """
    problems = np.shape(result.converged)
    count, kernel = int(np.prod(problems)), _array(result.kernel)
    if not -count <= index < count:
        raise IndexError(f"index {index} is out of range; the result holds {count} problems")
    if np.shape(y) != np.shape(result.signal):
        raise ValueError(
            f"y has shape {np.shape(y)}, unlike the result; pass the data it came from"
        )
    ndim = kernel.ndim - len(problems)

    def one(values: Any) -> np.ndarray:
        array = _array(values)
        if channel_axis is not None:
            array = np.moveaxis(array, channel_axis, -ndim - 1)
        channels = array.reshape(count, -1, *array.shape[-ndim:])[index]
        return np.moveaxis(channels, 0, -1) if len(channels) == 3 and ndim == 2 else channels[0]

    parts = [one(values) for values in (y, result.reconstruction, result.baseline, result.signal)]
    figure = (_traces if ndim == 1 else _images)(
        kernel.reshape(count, *kernel.shape[-ndim:])[index], *parts
    )
    figure.suptitle(title, parse_math=False)
    return figure


def blank_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure  # slow to import, and most users never draw

    return Figure((width, height), layout="constrained")


def _array(values: Any) -> np.ndarray:
    return as_tensor(values, "values").detach().cpu().float().numpy()


def _traces(
    kernel: np.ndarray, y: np.ndarray, fit: np.ndarray, baseline: np.ndarray, signal: np.ndarray
) -> Figure:
    figure = blank_figure(13, 7)
    panels = [["data", "close-up"], ["signal", "its signal"], ["residual", "kernel"]]
    axes = figure.subplot_mosaic(panels, width_ratios=[5, 2])  # type: ignore[arg-type]
    width = min(_CLOSE_UP_KERNELS * len(kernel), max(len(y) // 4, 2 * len(kernel)))
    first = max(int(np.abs(signal).argmax()) - width // 2, 0)
    for data, events, span in (
        ("data", "signal", slice(0, None)),
        ("close-up", "its signal", slice(first, first + width)),
    ):
        _line(axes[data], y, span, color="0.65", label="data")
        _line(axes[data], fit, span, color="C0", label="fit")
        if baseline.any():
            _line(axes[data], baseline, span, color="C1", label="baseline")
        _line(axes[events], signal, span, color="C2")
    _line(axes["residual"], y - fit, slice(0, None), color="0.4")
    axes["kernel"].plot(kernel, ".-" if len(kernel) <= 60 else "-", color="C3")
    for name, panel in axes.items():
        panel.set_title("data and fit" if name == "data" else name, loc="left")
    axes["data"].legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0
    )
    axes["residual"].set_xlabel("sample")
    axes["kernel"].set_xlabel("tap")
    return figure


def _line(panel: Axes, values: np.ndarray, span: slice, **style: Any) -> None:
    """A long trace is drawn as the least and greatest of each stretch, so no spike is lost."""
    values = values[span]
    starts = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
    if len(starts) < len(values):
        values = np.stack([f.reduceat(values, starts) for f in (np.fmin, np.fmax)], 1).ravel()
        starts = starts.repeat(2)
    panel.plot(span.start + starts, values, linewidth=0.8, **style)


def _images(
    kernel: np.ndarray, y: np.ndarray, fit: np.ndarray, baseline: np.ndarray, signal: np.ndarray
) -> Figure:
    residual, colour = y - fit, y.ndim > kernel.ndim
    if kernel.ndim == 3:
        kernel, y, fit, signal, residual = (
            np.fmax.reduce(volume) for volume in (kernel, y, fit, signal, residual)
        )
    step = max(y.shape[:2]) // _MOST_PIXELS_ACROSS + 1
    is_sparse = np.mean(signal == 0) > 0.5
    limits = tuple(np.nanpercentile(y[::step, ::step], [0.2, 99.8]))
    figure = blank_figure(13, 8)
    axes = figure.subplot_mosaic("AAABBB;CCDDEE", height_ratios=[3, 2])

    def show(panel: Axes, name: str, image: np.ndarray, limits: Any, cmap: str = "gray") -> None:
        if image.ndim == 3:
            image = np.clip((image - limits[0]) / (limits[1] - limits[0] or 1), 0, 1)
        drawn = panel.imshow(image, cmap=cmap, vmin=limits[0], vmax=limits[1])
        panel.set(title=name, xticks=[], yticks=[])
        if image.ndim == 2:
            figure.colorbar(drawn, ax=panel, shrink=0.8)

    show(axes["A"], "data", y[::step, ::step], limits)
    if is_sparse:
        heights = np.abs(signal).max(2) if colour else np.abs(signal)
        for axis in (0, 1):
            heights = np.maximum.reduceat(heights, np.arange(0, heights.shape[axis], step), axis)
        top = np.percentile(heights[heights > 0], 75) if heights.any() else 1
        show(axes["B"], "signal (magnitude)", heights, (0, top))
    else:
        show(axes["B"], "signal", signal[::step, ::step], limits)
    show(axes["C"], "fit", fit[::step, ::step], limits)
    residual = (residual.mean(2) if colour else residual)[::step, ::step]
    reach = np.nanpercentile(np.abs(residual), 99.5) or 1
    show(axes["D"], "residual", residual, (-reach, reach), "RdBu_r")
    show(axes["E"], "kernel", kernel, (kernel.min(), kernel.max()), "magma")
    return figure
