"""The edge prior in one dimension. Steps are exactly sparse once they are differenced."""

from dataclasses import replace

import numpy as np

from rocotorch.applications.events import screened
from rocotorch.applications.events.sparse import solve as sparse
from rocotorch.core.operators import crop
from rocotorch.pictures.edges import finish
from rocotorch.pictures.edges.search import known_blur
from rocotorch.solver.solution import Solution, Task


def solve(task: Task) -> Solution:
    """Deblur `(C, N)` steps. Their kernel is what the sparse solver finds in their differences."""
    y, options = task.y, task.options
    if task.known is None:
        found = screened.solve(
            sparse.solve, _on_differences(task)._replace(pool=task.pool.part(0.4))
        )
        blur = finish.Blur(found.kernel, 1.0, np.zeros(y.shape, np.uint8), found.status)
    else:
        blur = known_blur(y, task.known, options)
    exact = _exact(task, blur.kernel)
    return (
        finish.solution(task, blur, finish.restored)
        if exact is None
        else exact._replace(status=blur.status)
    )


def _exact(task: Task, kernel: np.ndarray) -> Solution | None:
    """The answer for noise-free steps under this kernel; None if they do not fit exactly."""
    y, precision, options = task[:3]
    steps = sparse.solve_known(_on_differences(task)._replace(known=kernel))
    fit = steps.reconstruction.cumsum(1)
    fit += np.nanmean(y - fit, axis=1, keepdims=True)
    if np.nanmax(np.abs(y - fit)) > max(30 * precision, 1e-6) * np.nanmax(np.abs(y)):
        return None
    signal = steps.signal if steps.signal.shape == y.shape else crop(steps.signal, options.geometry)
    signal, taps = signal.cumsum(1), len(kernel)
    before = taps - 1 - options.geometry.lag_zero[0]
    for row, fitted in zip(signal, fit, strict=True):
        inside = fitted[before : before + len(row) - taps + 1]
        row += np.median(inside - np.convolve(row, kernel, "valid")) / kernel.sum()
    return steps._replace(signal=signal, reconstruction=fit, route="steps")


def _on_differences(task: Task) -> Task:
    """The sparse problem that the differences pose."""
    y, options = task.y.astype(np.float64), task.options
    before = y[:, -1:] if options.geometry.circular else np.nan
    noise = options.noise if options.noise == "auto" else options.noise * 2**0.5
    options = replace(options, prior="sparse", nonnegative=False, noise=noise)
    return task._replace(y=np.diff(y, prepend=before), options=options)
