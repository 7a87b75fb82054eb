"""What the figures share: a blank figure, a range of values, and long traces."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000  # more than a figure can show
CLOSE_UP_KERNELS = 15  # enough for a few events, and few enough to see their shape


class Axis(NamedTuple):
    """A trace's horizontal axis: its label, and each sample's value on it, if not its number."""

    label: str = "sample"
    values: np.ndarray | None = None

    def at(self, samples: np.ndarray) -> np.ndarray:
        """The axis's values at these fractional samples."""
        if self.values is None:
            return samples
        return np.interp(samples, np.arange(len(self.values)), self.values)


def blank_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    from matplotlib.figure import Figure  # slow to import, and most users never draw

    return Figure((width, height), layout="constrained")


def value_range(values: np.ndarray, high: float = 99.8) -> tuple[float, float]:
    """Limits for a colour scale, which leave out the few most extreme values."""
    low, top = np.nanpercentile(values, [0.2, high])
    return low, top if top > low else max(np.nanmax(values), low + 1e-12)


def line(panel: Axes, values: np.ndarray, span: slice, axis: Axis, **style: Any) -> None:
    """Plot a span of a trace. A long one is drawn as its envelope, so that no spike is lost."""
    values = values[span]
    starts = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
    if len(starts) < len(values):
        values = np.stack([f.reduceat(values, starts) for f in (np.fmin, np.fmax)], 1).ravel()
        starts = starts.repeat(2)
    panel.plot(axis.at(span.start + starts), values, linewidth=0.8, **style)


def displayed(channels: np.ndarray) -> np.ndarray:
    """Of `(C, *space)` values: a colour image with its colours last, or else the first channel."""
    return np.moveaxis(channels, 0, -1) if channels.shape[0] == channels.ndim == 3 else channels[0]


def scaled(image: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """The image from zero to one between the limits."""
    return np.clip((image - limits[0]) / (limits[1] - limits[0] or 1), 0, 1)
