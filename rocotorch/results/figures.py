"""Figures of a result. They are plain Matplotlib figures, made without pyplot's global state."""

from __future__ import annotations

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from rocotorch.common.arrays import as_array
from rocotorch.results import bank_figure, events
from rocotorch.results.drawing import CLOSE_UP_KERNELS, blank_figure, line, value_range
from rocotorch.results.result import Result
from rocotorch.results.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PIXELS_ACROSS = 1500  # more than a figure can show
_MOST_MARKS = 2000  # the strongest events; more hide the picture
_MOST_LAYERS = 11  # as many as fit across a page


def plot(
    y: Any, result: Result[Any], *, index: int = 0, channel_axis: int | None = None, title: str = ""
) -> Figure:
    """Draw the data, the fit, the signal, the kernel and the residual of one problem.

    Events and outliers are marked, and the heading gives the verdict.

    Args:
        y: The data that was deconvolved.
        result: What `deconvolve` or a layer's `solve` returned.
        index: Which problem of a batch, counted in row-major order.
        channel_axis: By default, the result's. Three channels of an image are drawn in colour;
            otherwise the first is drawn. Volumes are drawn as maximum projections.
        title: Drawn as it is.

    Example:
        >>> import rocotorch as rt
        >>> y = rt.data.synthetic(400, 10, seed=0).y
        >>> figure = rt.plot(y, rt.deconvolve(y, 10, boundary="circular"))
    """
    count = int(np.prod(np.shape(result.converged)))
    if not -count <= index < count:
        raise IndexError(f"index {index} is out of range; the result holds {count} problems")
    if np.shape(y) != np.shape(result.reconstruction):
        raise ValueError(
            f"y has shape {np.shape(y)}, unlike the result; pass the data it came from"
        )
    if channel_axis is not None:
        result = dataclasses.replace(result, channel_axis=channel_axis)
    signal, kernels = (part[index] for part in result.as_bank())
    apart = np.zeros(np.shape(y)) if result.outliers is None else result.outliers
    given = y, result.reconstruction, result.baseline, apart
    data, fit, baseline, outliers = (result.by_problem(part)[index] for part in given)
    marks, ndim = {"outliers": np.argwhere(outliers[0])}, kernels.ndim - 2
    has_bank = result.n_kernels is not None or result.sensor_axis is not None
    if has_bank or np.mean(signal == 0) > 0.5:
        noise, light = (
            as_array(result.noise).reshape(-1)[[index]],
            (fit - baseline)[None, : kernels.shape[1]],
        )
        found = events.table(signal[None, :1], kernels[None], light, noise)
        places = np.stack([found[f"position_{axis}"] for axis in range(ndim)], 1)
        marks["events"] = places[np.argsort(-found["snr"])[:_MOST_MARKS]]
    if has_bank:
        figure = bank_figure.draw(data, fit, kernels, found)
    else:
        shown = map(_displayed, (np.where(outliers, fit, data), fit, baseline, signal[:, 0]))
        figure = (_traces if ndim == 1 else _images)(kernels[0, 0], *shown, marks)  # type: ignore[call-arg, arg-type]
    heading, trusted = [title] if title else [], True
    status = Status.UNCHECKED if result.status is None else np.ravel(result.status)[index]
    if status is not Status.UNCHECKED:
        trusted = status.reliable
        heading += textwrap.wrap(
            f"{'Reliable' if trusted else 'Unreliable'}: {status.message}", 130
        )
    figure.suptitle("\n".join(heading), parse_math=False, color="black" if trusted else "darkred")
    return figure


def _displayed(channels: np.ndarray) -> np.ndarray:
    """Of `(C, *space)` values: a colour image with its colours last, or else the first channel."""
    return np.moveaxis(channels, 0, -1) if channels.shape[0] == channels.ndim == 3 else channels[0]


def _flattened(values: np.ndarray) -> np.ndarray:
    """A volume's maximum projection; anything else as it is."""
    return np.fmax.reduce(values) if values.ndim == 3 and values.shape[2] != 3 else values


def _scaled(image: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return np.clip((image - limits[0]) / (limits[1] - limits[0] or 1), 0, 1)


def _traces(
    kernel: np.ndarray,
    y: np.ndarray,
    fit: np.ndarray,
    baseline: np.ndarray,
    signal: np.ndarray,
    marks: dict[str, np.ndarray],
) -> Figure:
    figure = blank_figure(13, 7)
    panels = [["data", "close-up"], ["signal", "its signal"], ["residual", "kernel"]]
    axes = figure.subplot_mosaic(panels, width_ratios=[5, 2])  # type: ignore[arg-type]
    width = min(CLOSE_UP_KERNELS * len(kernel), max(len(y) // 4, 2 * len(kernel)))
    first = max(int(np.abs(signal).argmax()) - width // 2, 0)
    for data, spikes, span in (
        ("data", "signal", slice(0, None)),
        ("close-up", "its signal", slice(first, first + width)),
    ):
        line(axes[data], y, span, color="0.65", label="data")
        line(axes[data], fit, span, color="C0", label="fit")
        if baseline.any():
            line(axes[data], baseline, span, color="C1", label="baseline")
        line(axes[spikes], signal, span, color="C2")
        for name, places in marks.items():
            inside = places[(places >= span.start) & (places < (span.stop or len(y)))]
            if len(inside):
                symbol, colour = ("v", "C2") if name == "events" else ("x", "C3")
                along_top = axes[data].get_xaxis_transform()
                axes[data].plot(
                    inside,
                    0 * inside + 0.97,
                    symbol,
                    c=colour,
                    ms=3,
                    label=name,
                    transform=along_top,
                )
    line(axes["residual"], y - fit, slice(0, None), color="0.4")
    axes["kernel"].plot(kernel, ".-" if len(kernel) <= 60 else "-", color="C3")
    for name, panel in axes.items():
        panel.set_title("data and fit" if name == "data" else name, loc="left")
        panel.locator_params(
            "x", nbins=7 if name in ("data", "signal", "residual") else 4, integer=True
        )
    axes["data"].legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, borderpad=0
    )
    axes["residual"].set_xlabel("sample")
    axes["kernel"].set_xlabel("tap")
    return figure


def _images(
    kernel: np.ndarray,
    y: np.ndarray,
    fit: np.ndarray,
    baseline: np.ndarray,
    signal: np.ndarray,
    marks: dict[str, np.ndarray],
) -> Figure:
    residual, colour, is_sparse = y - fit, y.ndim > kernel.ndim, "events" in marks
    if kernel.ndim == 3:
        worst = np.abs(np.nan_to_num(residual)).argmax(0, keepdims=True)
        residual = np.take_along_axis(residual, worst, 0)[0]
        volumes = kernel, y, fit, np.abs(signal) if is_sparse else signal
        kernel, y, fit, signal = map(np.fmax.reduce, volumes)
    step = max(y.shape[:2]) // _MOST_PIXELS_ACROSS + 1
    limits = value_range(y[::step, ::step], 99 if is_sparse else 99.8)
    figure = blank_figure(13, 8.5)
    axes = figure.subplot_mosaic("AAABBB;CCDDEE", height_ratios=[2, 1])

    def show(panel: Axes, name: str, image: np.ndarray, limits: Any, cmap: str = "gray") -> None:
        if image.ndim == 3:
            panel.imshow(_scaled(image, limits))
        else:
            drawn = panel.imshow(image, cmap=cmap, vmin=limits[0], vmax=limits[1])
            figure.colorbar(drawn, ax=panel, shrink=0.8)
        panel.set(title=name, xticks=[], yticks=[])

    show(axes["A"], "data", y[::step, ::step], limits)
    for name, places in marks.items():
        if len(places):
            rows, columns = places[:, -2:].T / step
            symbol, edge = ("o", "lime") if name == "events" else ("x", "red")
            axes["A"].plot(columns, rows, symbol, mec=edge, mfc="none", mew=0.5, ms=5, label=name)
            axes["A"].legend(loc="upper right", bbox_to_anchor=(1, 0), ncols=2, frameon=False)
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


def plot_layers(network: Any, y: Any, *, index: int = 0) -> Figure:
    """Draw ρ by layer, and one sample's signal and kernel at the start and after each layer.

    Args:
        network: A `ROCO` or an `UnrolledROCO`.
        y: A tensor of blurred data, `(B, C, *space)`.
        index: Which sample.

    Example:
        >>> import rocotorch as rt, torch
        >>> figure = rt.plot_layers(rt.pretrained("mnist"), torch.rand(1, 1, 28, 28))
    """
    path = [[as_array(part[0]) for part in pair] for pair in network.estimates(y[index][None])]
    shown = np.unique(np.linspace(0, len(path) - 1, _MOST_LAYERS).round().astype(int))
    figure = blank_figure(max(1.6 * len(shown), 6), 5.6)
    top, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[1, 2]).flat
    panel = top.subplots()
    panel.plot(np.arange(1, len(path)), as_array(network.rho_by_layer()), "o-")
    panel.set(xlabel="layer", ylabel="ρ", ylim=(0, None))
    panel.locator_params("x", integer=True)
    axes = below.subplots(2, len(shown), squeeze=False)
    limits = value_range(path[-1][0])
    for layer, column in zip(shown, axes.T, strict=True):
        signal, kernel = path[layer]
        if network.n_kernels:  # the strongest, on the first sensor
            signal, kernel = signal[:1], kernel[0, 0]
        signal, kernel = _flattened(_displayed(signal)), _flattened(kernel)
        if kernel.ndim == 1:
            column[0].plot(signal, color="C2", linewidth=0.8)
            column[1].plot(kernel, ".-", color="C3")
        else:
            column[0].imshow(_scaled(signal, limits), cmap="gray", vmin=0, vmax=1)
            column[1].imshow(kernel, cmap="magma")
        column[0].set_title(f"layer {layer}" if layer else "start", fontsize="medium")
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    axes[0, 0].set_ylabel("signal")
    axes[1, 0].set_ylabel("kernel")
    return figure
