"""The figure of a result in one dimension."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rocotorch.results.drawing import (
    CLOSE_UP_KERNELS,
    Axis,
    blank_figure,
    line,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(
    kernel: np.ndarray,
    y: np.ndarray,
    fit: np.ndarray,
    baseline: np.ndarray,
    signal: np.ndarray,
    marks: dict[str, np.ndarray],
    axis: Axis,
) -> Figure:
    """Draw a trace with its fit and signal, whole and in close-up; its residual; and the kernel."""
    figure = blank_figure(13, 7)
    panels = [["data", "close-up"], ["signal", "signal, close up"], ["residual", "kernel"]]
    axes = figure.subplot_mosaic(panels, width_ratios=[5, 2])  # type: ignore[arg-type]
    width = min(CLOSE_UP_KERNELS * len(kernel), max(len(y) // 4, 2 * len(kernel)))
    first = max(int(np.abs(signal).argmax()) - width // 2, 0)
    for data, spikes, span in (
        ("data", "signal", slice(0, None)),
        ("close-up", "signal, close up", slice(first, first + width)),
    ):
        line(axes[data], y, span, axis, color="0.65", label="data")
        line(axes[data], fit, span, axis, color="C0", label="fit")
        if baseline.any():
            line(axes[data], baseline, span, axis, color="C1", label="baseline")
        line(axes[spikes], signal, span, axis, color="C2")
        for name, places in marks.items():
            inside = places[(places >= span.start) & (places < (span.stop or len(y)))]
            if len(inside):
                symbol, colour = ("v", "C2") if name == "events" else ("x", "C3")
                along_top = axes[data].get_xaxis_transform()
                axes[data].plot(
                    axis.at(inside),
                    0 * inside + 0.97,
                    symbol,
                    c=colour,
                    ms=3,
                    label=name,
                    transform=along_top,
                )
    line(axes["residual"], y - fit, slice(0, None), axis, color="0.4")
    axes["kernel"].plot(kernel, ".-" if len(kernel) <= 60 else "-", color="C3")
    for name, panel in axes.items():
        panel.set_title("data and fit" if name == "data" else name, loc="left")
        panel.locator_params(
            "x",
            nbins=7 if name in ("data", "signal", "residual") else 4,
            integer=axis.values is None or name == "kernel",
        )
    axes["data"].legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, borderpad=0
    )
    axes["residual"].set_xlabel(axis.label, parse_math=False)
    axes["signal, close up"].set_xlabel(axis.label, parse_math=False)
    axes["kernel"].set_xlabel("tap")
    return figure
