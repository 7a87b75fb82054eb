"""What the figures share: a blank figure, a range of values, and long traces."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000  # more than a figure can show
CLOSE_UP_KERNELS = 15  # enough for a few events, and few enough to see their shape


def blank_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    from matplotlib.figure import Figure  # slow to import, and most users never draw

    return Figure((width, height), layout="constrained")


def value_range(values: np.ndarray, high: float = 99.8) -> tuple[float, float]:
    """Limits for a colour scale, which leave out the few most extreme values."""
    low, top = np.nanpercentile(values, [0.2, high])
    return low, top if top > low else max(np.nanmax(values), low + 1e-12)


def line(panel: Axes, values: np.ndarray, span: slice, **style: Any) -> None:
    """Plot a span of a trace. A long one is drawn as its envelope, so that no spike is lost."""
    values = values[span]
    starts = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
    if len(starts) < len(values):
        values = np.stack([f.reduceat(values, starts) for f in (np.fmin, np.fmax)], 1).ravel()
        starts = starts.repeat(2)
    panel.plot(span.start + starts, values, linewidth=0.8, **style)
