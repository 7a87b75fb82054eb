"""Figures of a result. They are plain Matplotlib figures, made without pyplot's global state."""

from __future__ import annotations

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from rocotorch.common.arrays import as_array
from rocotorch.results import bank_figure, image_figure, trace_figure
from rocotorch.results.drawing import (
    Axis,
    displayed,
)
from rocotorch.results.result import Result
from rocotorch.results.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKS = 2000  # the strongest events; more hide the picture


def plot(
    y: Any,
    result: Result[Any],
    *,
    index: int = 0,
    channel_axis: int | None = None,
    title: str = "",
    axis: tuple[str, Any] | None = None,
) -> Figure:
    """Draw the data, the fit, the signal, the kernel and the residual of one problem.

    Events and outliers are marked, and the heading gives the status.

    Args:
        y: The data that was deconvolved.
        result: What `deconvolve` or a layer's `solve` returned.
        index: Which problem of a batch, counted in row-major order.
        channel_axis: By default, the result's. Three channels of an image are drawn in colour;
            otherwise the first is drawn. A volume is drawn as three maximum projections.
        title: Drawn as it is.
        axis: For a trace: the horizontal axis's label, and its value at each sample.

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
        found = result.events_of(slice(index % count, index % count + 1))
        found = {name: column[found["channel"] == 0] for name, column in found.items()}
        places = np.stack([found[f"position_{axis}"] for axis in range(ndim)], 1)
        marks["events"] = places[np.argsort(-found["snr"])[:_MOST_MARKS]]
    horizontal = Axis() if axis is None else Axis(axis[0], as_array(axis[1]))
    if has_bank:
        figure = bank_figure.draw(
            data, fit, kernels, {"kernel": 0 * found["channel"]} | found, horizontal
        )
    elif ndim == 1:
        figure = trace_figure.draw(
            kernels[0, 0], data[0], fit[0], baseline[0], signal[0, 0], marks, horizontal
        )
    else:
        pictures = displayed(data), displayed(fit), displayed(signal[:, 0])
        figure = image_figure.draw(kernels[0, 0], *pictures, marks)
    heading, trusted = [title] if title else [], True
    status = Status.UNCHECKED if result.status is None else np.ravel(result.status)[index]
    if status is not Status.UNCHECKED:
        trusted = status.reliable
        heading += textwrap.wrap(
            f"{'Reliable' if trusted else 'Unreliable'}: {status.message}", 130
        )
    figure.suptitle("\n".join(heading), parse_math=False, color="black" if trusted else "darkred")
    return figure
