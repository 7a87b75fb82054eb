"""The figure of a result with several kernels or sensors. Each kernel has its own colour."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rocotorch.results.drawing import CLOSE_UP_KERNELS, Axis, blank_figure, line, value_range

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SENSORS = 8  # as many traces as fit above each other
_KERNELS_ACROSS = 5


def draw(
    y: np.ndarray, fit: np.ndarray, kernels: np.ndarray, events: dict[str, np.ndarray], axis: Axis
) -> Figure:
    """Draw `(S, *space)` data with its fit and events, above its `(K, S, *size)` kernels."""
    used = np.flatnonzero(kernels.reshape(len(kernels), -1).any(1))
    rows = math.ceil(len(used) / _KERNELS_ACROSS)
    figure = blank_figure(13, 6 + 2.6 * rows)
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[6, 2.6 * rows]).flat
    y, fit, kernels = y[:_MOST_SENSORS], fit[:_MOST_SENSORS], kernels[:, :_MOST_SENSORS]
    if y.ndim == 2:
        _traces(above, y, fit, events, kernels.shape[-1], axis)
    else:
        _images(above, y, fit, events)
    panels = below.subplots(
        rows, math.ceil(len(used) / rows), squeeze=False, sharey=y.ndim == 2
    ).ravel()
    for k, panel in zip(used, panels, strict=False):
        if y.ndim == 2:
            panel.plot((kernels[k] - _steps(kernels.swapaxes(0, 1))).T, color=f"C{k}")
            panel.set(xlabel="tap", yticks=[])
        else:
            panel.imshow(np.hstack([_flat(taps) for taps in kernels[k]]), cmap="magma")
            panel.set(xticks=[], yticks=[])
        panel.set_title(f"kernel {k}: {np.sum(events['kernel'] == k)} events", color=f"C{k}")
    for panel in panels[len(used) :]:
        panel.remove()
    return figure


def _steps(values: np.ndarray) -> np.ndarray:
    """`(S, 1)` offsets that set each sensor's trace below the last."""
    return np.ptp(value_range(values, 99.99)) * np.arange(len(values))[:, None]


def _traces(
    part: Any, y: np.ndarray, fit: np.ndarray, events: dict[str, np.ndarray], taps: int, axis: Axis
) -> None:
    axes = part.subplots(
        2, 2, width_ratios=[3, 2], height_ratios=[2, 1], sharex="col", sharey="row"
    )
    places, labels = events["position_0"], events["kernel"]
    rarest = places[labels == labels.max()] if len(places) else np.zeros(1)
    width = CLOSE_UP_KERNELS * taps
    first = max(int(rarest[len(rarest) // 2]) - width // 2, 0)
    level = np.median(fit, 1, keepdims=True)
    steps = level + _steps(y - level)
    for (traces, heights), span in zip(
        axes.T, (slice(0, y.shape[1]), slice(first, first + width)), strict=True
    ):
        for data, again in zip(y - steps, fit - steps, strict=True):
            line(traces, data, span, axis, color="0.7")
            line(traces, again, span, axis, color="0.1")
        inside = (places >= span.start) & (places < span.stop)
        colours = [f"C{k}" for k in labels[inside]]
        heights.scatter(axis.at(places[inside]), events["amplitude"][inside], 9, colours)
        heights.set_xlabel(axis.label, parse_math=False)
        heights.locator_params("x", nbins=5, integer=axis.values is None)
    axes[0, 0].set_title("data (grey) and fit" + ", by sensor" * (len(y) > 1), loc="left")
    axes[0, 1].set_title("close-up", loc="left")
    axes[1, 0].set_title("the events' amplitudes", loc="left")


def _flat(values: np.ndarray) -> np.ndarray:
    """A volume's maximum projection; an image as it is."""
    return np.fmax.reduce(values) if values.ndim == 3 else values


def _images(part: Any, y: np.ndarray, fit: np.ndarray, events: dict[str, np.ndarray]) -> None:
    left, right = part.subplots(1, 2)
    residual = _flat(y[0] - fit[0])
    reach = np.nanpercentile(np.abs(residual), 99.5) or 1
    left.imshow(_flat(y[0]), cmap="gray")
    right.imshow(residual, cmap="RdBu_r", vmin=-reach, vmax=reach)
    columns, rows = (events[f"position_{y.ndim - back}"] for back in (2, 3))
    left.scatter(columns, rows, 30, "none", edgecolors=[f"C{k}" for k in events["kernel"]])
    left.set(title="data and events", xticks=[], yticks=[])
    right.set(title="residual", xticks=[], yticks=[])
