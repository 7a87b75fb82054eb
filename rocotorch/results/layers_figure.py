"""The figure of an unrolled network: its ρ, and its estimates from layer to layer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rocotorch.common.arrays import as_array
from rocotorch.results.drawing import (
    blank_figure,
    displayed,
    scaled,
    value_range,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAYERS = 11  # as many as fit across a page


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
    panel.set(xlabel="layer", ylabel="ρ", yscale="log")
    panel.locator_params("x", integer=True)
    axes = below.subplots(2, len(shown), squeeze=False)
    limits = value_range(path[-1][0])
    for layer, column in zip(shown, axes.T, strict=True):
        signal, kernel = path[layer]
        if network.n_kernels:  # the strongest, on the first sensor
            signal, kernel = signal[:1], kernel[0, 0]
        signal, kernel = _flattened(displayed(signal)), _flattened(kernel)
        if kernel.ndim == 1:
            column[0].plot(signal, color="C2", linewidth=0.8)
            column[1].plot(kernel, ".-", color="C3")
        else:
            column[0].imshow(scaled(signal, limits), cmap="gray", vmin=0, vmax=1)
            column[1].imshow(kernel, cmap="magma")
        column[0].set_title(f"layer {layer}" if layer else "start", fontsize="medium")
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    axes[0, 0].set_ylabel("signal")
    axes[1, 0].set_ylabel("kernel")
    return figure


def _flattened(values: np.ndarray) -> np.ndarray:
    """A volume's maximum projection; anything else as it is."""
    return np.fmax.reduce(values) if values.ndim == 3 and values.shape[2] != 3 else values
