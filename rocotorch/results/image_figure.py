"""The figure of a result in two or three dimensions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rocotorch.results.drawing import (
    blank_figure,
    scaled,
    value_range,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PIXELS_ACROSS = 1500  # more than a figure can show
_PROJECTION_GAP = 2  # pixels between a volume's projections


def draw(
    kernel: np.ndarray,
    y: np.ndarray,
    fit: np.ndarray,
    signal: np.ndarray,
    marks: dict[str, np.ndarray],
) -> Figure:
    """Draw the data and the signal, above the fit, the residual and the kernel."""
    residual, colour, is_sparse = y - fit, y.ndim > kernel.ndim, "events" in marks
    suffix = ", projected along each axis" * (kernel.ndim == 3)
    if kernel.ndim == 3:
        marks = {name: _projected_places(places, y.shape) for name, places in marks.items()}
        above, below = _projections(residual), _projections(-residual)
        residual = np.where(above > below, above, -below)
        kernel, y, fit, signal = map(
            _projections, (kernel, y, fit, np.abs(signal) if is_sparse else signal)
        )
    step = max(y.shape[:2]) // _MOST_PIXELS_ACROSS + 1
    limits = value_range(y[::step, ::step], 99 if is_sparse else 99.8)
    figure = blank_figure(13, 8.5)
    axes = figure.subplot_mosaic("AAABBB;CCDDEE", height_ratios=[2, 1])

    _show(axes["A"], "data" + suffix, y[::step, ::step], limits)
    for name, places in marks.items():
        if len(places):
            rows, columns = places.T / step
            symbol, edge = ("o", "lime") if name == "events" else ("x", "red")
            axes["A"].plot(columns, rows, symbol, mec=edge, mfc="none", mew=0.5, ms=5, label=name)
            axes["A"].legend(loc="upper right", bbox_to_anchor=(1, 0), ncols=2, frameon=False)
    if is_sparse:
        heights = np.abs(signal).max(2) if colour else np.abs(signal)
        for axis in (0, 1):
            heights = np.maximum.reduceat(heights, np.arange(0, heights.shape[axis], step), axis)
        top = np.percentile(heights[heights > 0], 75) if (heights > 0).any() else 1
        _show(axes["B"], "signal (magnitude)", heights, (0, top))
    else:
        _show(axes["B"], "signal", signal[::step, ::step], value_range(signal[::step, ::step]))
    _show(axes["C"], "fit", fit[::step, ::step], limits)
    residual = (residual.mean(2) if colour else residual)[::step, ::step]
    reach = np.nanpercentile(np.abs(residual), 99.5) or 1
    _show(axes["D"], "residual", residual, (-reach, reach), "RdBu_r")
    _show(axes["E"], "kernel", kernel, (np.nanmin(kernel), np.nanmax(kernel)), "magma")
    return figure


def _show(panel: Axes, name: str, image: np.ndarray, limits: Any, cmap: str = "gray") -> None:
    if image.ndim == 3:
        panel.imshow(scaled(image, limits))
    else:
        drawn = panel.imshow(image, cmap=cmap, vmin=limits[0], vmax=limits[1])
        panel.figure.colorbar(drawn, ax=panel, shrink=0.8)
    panel.set(title=name, xticks=[], yticks=[], frame_on=False)


def _projections(volume: np.ndarray) -> np.ndarray:
    """The maximum along Z; with that along Y below it, and that along X to its right."""
    depth, height, width = volume.shape
    sheet = np.full((height + _PROJECTION_GAP + depth, width + _PROJECTION_GAP + depth), np.nan)
    sheet[:height, :width] = np.fmax.reduce(volume, 0)
    sheet[height + _PROJECTION_GAP :, :width] = np.fmax.reduce(volume, 1)
    sheet[:height, width + _PROJECTION_GAP :] = np.fmax.reduce(volume, 2).T
    return sheet


def _projected_places(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where each place in a volume lies in the three `_projections`."""
    z, y, x = places.T
    return np.r_[
        np.c_[y, x],
        np.c_[shape[1] + _PROJECTION_GAP + z, x],
        np.c_[y, shape[2] + _PROJECTION_GAP + z],
    ]
