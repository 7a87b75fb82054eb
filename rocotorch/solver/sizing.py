"""Finding `kernel_size`: solve in a generous window, and trim it to the kernel that was found."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import fft, ndimage

from rocotorch.core.operators import Geometry, last_axes
from rocotorch.noise import trends
from rocotorch.results.status import Status
from rocotorch.solver import routes, tiling
from rocotorch.solver.edges import pyramid, scales
from rocotorch.solver.solution import Task
from rocotorch.solver.sparse import decay
from rocotorch.solver.sparse.shifts import profiles

Sizes = tuple[int, ...]
_SAMPLES = 2**14  # to find a size on
_CHANCE, _FAINT = 4, 0.03  # a correlation counts above these deviations, and this share of the top
_GENEROUS, _GROWTH, _MOST_GROWTHS = 1.25, 1.6, 3  # the ends of a kernel correlate only faintly
_WIDEST = 4  # the data must be this many windows long
_LOST = 2e-4  # of the kernel's energy, at each end: an error of 0.02
_DECAYS = 4  # time constants in a window, which then holds all but 2% of an event
_PROBE, _LONGEST_SHAKE = 41, 0.19  # taps of a trial window; and its share of a picture's side
_CLEAR, _LOST_LIGHT = 12, 0.015  # taps that a shake must span to be measured; and its faint ends


def find(task: Task) -> tuple[Sizes, np.ndarray | None]:
    """One problem's size, and a kernel to start from if a reliable one was found on the way."""
    options = task.options
    if options.prior == "edges" and options.geometry.ndim > 1:
        return _of_shake(task), None
    if decay.applies(options):
        return _of_decay(task.y), None
    space = task.y.shape[1:]
    most = [max(n // _WIDEST, 1) for n in space]
    values = np.diff(task.y) if options.prior == "edges" else task.y
    sizes = np.minimum(_correlated(values, bool(options.baseline)), most)
    for _ in range(_MOST_GROWTHS + 1):
        trial = routes.solve(_trial(task, tuple(sizes.tolist())))
        grown = np.minimum(np.ceil(_GROWTH * sizes).astype(int) | 1, most)
        if trial.status not in (Status.TRUNCATED, Status.AMBIGUOUS) or (grown == sizes).all():
            break
        sizes = grown
    energy = np.square(trial.kernel).reshape(-1, *trial.kernel.shape[-len(space) :]).sum(0)
    if not trial.status.reliable or options.has_bank or trial.route == "dense":
        return energy.shape, None
    kernel = trial.kernel[_spans(energy, _LOST)]
    if len(space) > 1:  # an odd size keeps a point-spread function centred
        return tuple(size + 2 | 1 for size in kernel.shape), None
    return (len(kernel) + 2,), np.pad(kernel, 1)


def _trial(task: Task, sizes: Sizes) -> Task:
    """The default method in a window of these `sizes`, on enough of the data."""
    y, options = task.y, replace(task.options, kernel_size=sizes, method="roco")
    if y[0].size > (enough := max(4 * _SAMPLES, 64 * math.prod(sizes))):
        y, options = tiling.joined_blocks(y, sizes, enough), replace(options, boundary="open")
    return task._replace(y=y, options=options, pool=task.pool.part(0))


def _spans(mass: np.ndarray, lost: float) -> tuple[slice, ...]:
    """The box that leaves out a share `lost` of the mass at each end of each axis."""
    shares = [np.cumsum(profile) / profile.sum() for profile in profiles(mass)]
    return tuple(slice(np.argmax(s > lost), np.argmax(s >= 1 - lost) + 1) for s in shares)


def _correlated(y: np.ndarray, has_baseline: bool) -> np.ndarray:
    """A generous window, from the lags at which `(C, *space)` data resembles itself."""
    axes = tuple(range(1, y.ndim))
    y = y[last_axes([slice(round((64 * _SAMPLES) ** (1 / len(axes))))] * len(axes))]
    y = np.nan_to_num(y - np.nanmedian(y)).astype(np.float64)
    y /= np.abs(y).max() or 1
    if has_baseline:  # slopes are blind to it, and reach as far as the kernel does
        y = np.diff(ndimage.uniform_filter1d(y, 3))
    lags = fft.irfftn((np.abs(fft.rfftn(y - y.mean(), axes=axes)) ** 2).sum(0), y.shape[1:])
    lags = np.abs(lags) / (lags.flat[0] or 1)
    chance = np.median(lags) / 0.6745
    counted, sizes = lags > max(_CHANCE * chance, _FAINT), []
    for axis, length in enumerate(counted.shape):
        along = np.moveaxis(counted, axis, 0)[(slice(length // 2), *[0] * (counted.ndim - 1))]
        found = np.r_[0, np.flatnonzero(along)]
        # Past a long gap, a correlation is chance or the rhythm of the events.
        gaps = np.flatnonzero(np.diff(found) > np.maximum(found[:-1] // 2, 12))
        sizes.append(math.ceil(_GENEROUS * (found[gaps[0] if len(gaps) else -1] + 1)) + 4)
    return np.array(sizes) | 1


def _of_decay(y: np.ndarray) -> Sizes:
    """The window sets which frequencies count as drift, so the two are found in turns."""
    trace, most = trends.filled(y), max(y.shape[1] // (2 * _WIDEST), 2)
    taps = min(64, most)
    for _ in range(_MOST_GROWTHS):
        events = trace - trends.drift(trace, taps, constant=False)
        time = decay.time_constants(events / (np.abs(events).max() or 1), taps)[0]
        taps = min(max(math.ceil(_DECAYS * time), 8), most)
    return (taps,)


def _of_shake(task: Task) -> Sizes:
    """Search a small copy of the picture, and a larger one for as long as the shake looks tiny."""
    picture, space = torch.from_numpy(task.y)[None].mean(1, keepdim=True), task.y.shape[1:]
    longest = max(_LONGEST_SHAKE * min(space), 5)
    while True:
        scale = min(_PROBE / longest, 1)
        window = Geometry((min(int(longest * scale) | 1, min(space) - 1 | 1),) * len(space))
        small = scales.shrunk(picture, [round(n * scale) for n in space])
        kernel = pyramid.estimate(small, window, "auto", task.pool.part(0)).kernel[0].numpy()
        middle = len(kernel) // 2
        reach = max(max(middle - s.start, s.stop - 1 - middle) for s in _spans(kernel, _LOST_LIGHT))
        longest = min((2 * reach + 5) / scale, longest)
        if scale == 1 or 2 * reach >= _CLEAR:
            return tuple(min(int(longest) | 1, n) for n in space)
