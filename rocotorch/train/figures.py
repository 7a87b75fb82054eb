"""The sheet of an evaluation, and the curves of a training run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from rocotorch.results.drawing import blank_figure, value_range

_SHOWN = {1: 3, 2: 6, 3: 6}  # samples across a sheet, by their number of axes
_SMOOTHED_FRACTION = 0.03  # fraction of the steps, in the running mean of the loss
_LONGEST_LABEL = 24  # characters


class Row(NamedTuple):
    """One row of a sheet."""

    label: str
    signal: Tensor
    kernel: Tensor | None
    psnr: np.ndarray | None = None


def sheet(rows: Sequence[Row]) -> Any:
    """A figure with the first samples of each row, each between its PSNR and its kernel."""
    ndim = rows[0].signal.ndim - 2
    count = min(_SHOWN[ndim], len(rows[0].signal))
    figure = blank_figure(1 + count * (3.6 if ndim == 1 else 2.1), 1.7 * len(rows))
    axes = figure.subplots(len(rows), 2 * count, squeeze=False, width_ratios=[5, 2] * count)
    for row, panels in zip(rows, axes, strict=True):
        label = row.label if len(row.label) <= _LONGEST_LABEL else "…" + row.label[-_LONGEST_LABEL:]
        for i, (left, right) in enumerate(panels.reshape(-1, 2)):
            _draw_signal(left, row.signal[i].float().numpy(), rows[0].signal[i].float().numpy())
            lines = [label] * (i == 0)
            if row.psnr is not None and np.isfinite(row.psnr[i]):
                lines.append(f"{row.psnr[i]:.1f} dB")
            size = "medium" if len(label) < 16 or i else 8
            left.set_ylabel("\n".join(lines), parse_math=False, fontsize=size)
            if row.kernel is None:
                right.set_axis_off()
            else:
                _draw_kernel(right, row.kernel[i].float().numpy(), ndim)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    return figure


def _draw_signal(panel: Any, values: np.ndarray, reference: np.ndarray) -> None:
    if values.ndim == 2:
        panel.plot(values.T, linewidth=0.7)
        return
    values = values.max(1) if values.ndim == 4 else values
    low, high = value_range(reference, 100)
    picture = np.moveaxis(values, 0, 2) if len(values) == 3 else values[0]
    panel.imshow(((picture - low) / (high - low)).clip(0, 1), cmap="gray", vmin=0, vmax=1)


def _draw_kernel(panel: Any, kernel: np.ndarray, ndim: int) -> None:
    if ndim == 1 or kernel.shape[-2] == 1:
        panel.plot(kernel.reshape(-1, kernel.shape[-1]).T, ".-", linewidth=0.8, markersize=3)
        panel.set_box_aspect(1)
    else:
        panel.imshow(kernel.reshape(-1, *kernel.shape[-2:]).sum(0), cmap="magma")
    panel.set_title("kernel", fontsize="small")


def curves(losses: Sequence[Sequence[float]], rhos: Sequence[Sequence[float]]) -> Any:
    """A figure of a run. The rows of `losses` and of `rhos` each begin with their step."""
    figure = blank_figure(12 if rhos else 5, 3.6)
    panels = figure.subplots(1, 3 if rhos else 1, squeeze=False)[0]
    steps, values = np.transpose(losses)
    window = np.ones(max(round(_SMOOTHED_FRACTION * len(steps)), 1))
    mean = np.convolve(values, window, "same") / np.convolve(np.ones(len(steps)), window, "same")
    panels[0].plot(steps, values, ".", color="0.75", markersize=3, label="each batch")
    panels[0].plot(steps, mean, label="running mean")
    panels[0].set(xlabel="step", ylabel="training loss")
    panels[0].legend()
    if rhos:
        table = np.array(rhos)
        layers = np.arange(1, table.shape[1])
        for layer, shade in zip(layers, np.linspace(0, 0.85, len(layers)), strict=True):
            panels[1].plot(table[:, 0], table[:, layer], color=(shade, 0.3, 0.85 - shade))
        panels[1].set(xlabel="step", ylabel="ρ, first layer (blue) to last (red)", yscale="log")
        for row, style in zip(table[[0, -1]], ("--", "o-"), strict=True):
            panels[2].plot(layers, row[1:], style, label=f"step {row[0]:.0f}")
        panels[2].set(xlabel="layer", ylabel="ρ", yscale="log")
        panels[2].legend()
    for panel in panels:
        panel.locator_params("x", integer=True)
    return figure
