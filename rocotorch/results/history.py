"""The figure of an ADMM history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rocotorch.common.arrays import as_array
from rocotorch.results.drawing import blank_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 16  # samples that are drawn one by one


def plot_history(history: Mapping[str, Any]) -> Figure:
    """Draw each quantity of a layer's `history` against the layer, for each sample and as a median.

    Args:
        history: What `ROCO.history` or `UnrolledROCO.history` returned.

    Example:
        >>> import rocotorch as rt, torch
        >>> figure = rt.plot_history(rt.ROCO(5, 8).history(torch.rand(2, 1, 50)))
    """
    figure = blank_figure(2.7 * len(history), 2.9)
    panels = figure.subplots(1, len(history), squeeze=False)[0]
    for panel, (name, column) in zip(panels, history.items(), strict=True):
        values = as_array(column)
        layers = np.arange(1, len(values) + 1)
        panel.plot(layers, values[:, :_MOST_CURVES], color="0.8", linewidth=0.7)
        panel.plot(layers, np.median(values, 1), ".-" if len(layers) < 40 else "-", label="median")
        panel.set(title="ρ" if name == "rho" else name.replace("_", " "), xlabel="layer")
        panel.locator_params("x", integer=True)
        if (values > 0).any():
            panel.set_yscale("log", nonpositive="mask")
    panels[0].legend(frameon=False)
    return figure
