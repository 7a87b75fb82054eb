"""Finding `kernel_size` for sparse events."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from rocotorch.applications.events.sparse import decay
from rocotorch.core.operators import last_axes
from rocotorch.noise import trends
from rocotorch.noise.level import typical_height
from rocotorch.results.status import Status
from rocotorch.solver import tiling
from rocotorch.solver.kernels import spans
from rocotorch.solver.route import Sized, Sizes
from rocotorch.solver.solution import Solution, Task

_SIZING_SAMPLES = 2**14  # to find a size on
# The data's correlation has ended where a run of lags is down to what chance gives, or is faint.
_UNCORRELATED_LAGS, _CHANCE_CORRELATION, _FAINT_CORRELATION = 10, 2.5, 0.02
# A kernel's ends correlate only faintly. In a trace, a window that is too large costs little.
_WINDOW_OVER_CORRELATION, _WINDOW_GROWTH, _MOST_GROWTHS = (2, 1), 1.8, 2
_TRIAL_STARTS = 8  # starts; in a window that is too small, more would never agree
_WINDOWS_IN_DATA = 4  # the data must be this many windows long
_LOST_ENERGY = 2e-4  # fraction of the kernel's energy, at each end: an error of 0.02
_ENERGY_AT_RIM = 3e-3  # fraction of that energy: with this much at both ends, the kernel may go on
# To take a median of; and windows, within which to look.
_FEWEST_FOR_MEDIAN, _LOBE_SEARCH_WINDOWS = 8, 12
# A fraction of the event's peak; and a margin for the ends of such a lobe.
_FAINT_LOBE, _LOBE_MARGIN = 0.04, 1.3
_DECAYS = 4  # time constants in a window, which then holds all but 2% of an event


def smallest(task: Task) -> Sized:
    """Three taps on each axis, for a route that searches for nothing."""
    return (3,) * task.options.geometry.ndim, None


def by_trial(solve: Callable[[Task], Solution], task: Task, gradients: bool = False) -> Sized:
    """The span of the kernel that `solve` finds in a window that is grown until it has room.

    The first window is as wide as the correlation of the data, or of its `gradients`.
    """
    options, space = task.options, task.y.shape[1:]
    most = [max(n // _WINDOWS_IN_DATA, 1) for n in space]
    values = np.diff(task.y) if gradients else task.y
    sizes = np.minimum(_correlated(values, bool(options.baseline)), most)
    for _ in range(_MOST_GROWTHS + 1):
        trial = solve(last := _trial(task, tuple(sizes.tolist())))
        grown = np.minimum(np.ceil(_WINDOW_GROWTH * sizes).astype(int) | 1, most)
        energy = np.square(trial.kernel).reshape(-1, *sizes).sum(0)
        fills = (energy[spans(energy, _ENERGY_AT_RIM)].shape > sizes - 3).any()
        cramped = trial.status is Status.TRUNCATED or (fills and trial.status.reliable)
        if not cramped or (grown == sizes).all():
            break
        sizes = grown
    if len(space) == 1 and (whole := min(_whole_event(last, trial), most[0])) > sizes[0]:
        return (whole,), None
    if not trial.status.reliable or options.has_bank:
        return energy.shape, None
    kernel = trial.kernel[spans(energy, _LOST_ENERGY)]
    if len(space) > 1:  # an odd size keeps a point-spread function centred
        return tuple(size + 2 | 1 for size in kernel.shape), None
    return (len(kernel) + 2,), np.pad(kernel, 1)


def _whole_event(task: Task, fit: Solution) -> int:
    """The full length of a trace's strong events, including weak and distant lobes.

    It is read off their median, at lags that stop short of the next event.
    """
    geometry, channel = task.options.geometry, np.nanvar(task.y, 1).argmax()
    # A window that is too small may fit one event by several atoms, so the peaks of the fit count.
    model = (fit.reconstruction - fit.baseline)[channel]
    sizes = np.abs(model)
    places = np.flatnonzero(
        (sizes == ndimage.maximum_filter1d(sizes, 2 * geometry.taps)) & (sizes > 0)
    )
    places = places[sizes[places] > typical_height(sizes[places]) / 2]
    if len(places) < _FEWEST_FOR_MEDIAN or np.median(np.diff(places)) < 2 * geometry.taps:
        return 0
    reach = min(int(0.55 * np.median(np.diff(places))), _LOBE_SEARCH_WINDOWS * geometry.taps)
    signs, trace = np.sign(model[places, None]), trends.filled(task.y[channel, None])[0]
    around = trace.take(places[:, None] + np.arange(-reach, reach + 1), mode="clip")
    around = signs * (around - np.median(around, 1, keepdims=True))
    low, typical, high = np.quantile(around, [0.25, 0.5, 0.75], axis=0)
    error = 2 * np.median(np.abs(around - typical)) / len(places) ** 0.5
    strong = np.abs(typical) > max(5 * error, _FAINT_LOBE * np.abs(typical).max())
    clear = np.flatnonzero(strong & (np.abs(typical) > (high - low)))  # and not a chance neighbour
    if not len(clear) or np.ptp(clear) < geometry.taps:
        return 0
    return int(_LOBE_MARGIN * np.ptp(clear)) | 1


def _trial(task: Task, sizes: Sizes) -> Task:
    """The default method in a window of these `sizes`, on enough of the data."""
    y, options = task.y, replace(task.options, kernel_size=sizes, method="roco")
    options = replace(options, starts=options.starts or _TRIAL_STARTS)
    if y[0].size > (enough := max(4 * _SIZING_SAMPLES, 64 * math.prod(sizes))):
        y, options = tiling.joined_blocks(y, sizes, enough), replace(options, boundary="open")
    return task._replace(y=y, options=options, pool=task.pool.part(0))


def _correlated(y: np.ndarray, has_baseline: bool) -> np.ndarray:
    """A generous window, from the lags at which `(C, *space)` data resembles itself."""
    axes = tuple(range(1, y.ndim))
    y = y[last_axes([slice(round((64 * _SIZING_SAMPLES) ** (1 / len(axes))))] * len(axes))]
    y = np.nan_to_num(y - np.nanmedian(y)).astype(np.float64)
    y /= np.abs(y).max() or 1
    if has_baseline:  # differencing removes the baseline, and keeps the correlation's length
        y = np.diff(ndimage.uniform_filter1d(y, 3))
    lags = fft.irfftn((np.abs(fft.rfftn(y - y.mean(), axes=axes)) ** 2).sum(0), y.shape[1:])
    lags, sizes = lags / (lags.flat[0] or 1), []
    for axis, length in enumerate(lags.shape):
        along = np.moveaxis(lags, axis, 0)[(slice(length // 2 + 1), *[0] * (lags.ndim - 1))]
        energy = np.convolve(np.square(along), np.ones(_UNCORRELATED_LAGS) / _UNCORRELATED_LAGS)[
            _UNCORRELATED_LAGS - 1 :
        ]
        reach = np.argmax(
            np.r_[
                energy < max(_CHANCE_CORRELATION * np.median(energy), _FAINT_CORRELATION**2), True
            ]
        )
        sizes.append(
            math.ceil(_WINDOW_OVER_CORRELATION[lags.ndim > 1] * reach) + _UNCORRELATED_LAGS
        )
    return np.array(sizes) | 1


def of_decay(task: Task) -> Sized:
    """A few time constants. The window sets what counts as drift, so both are found in turns."""
    y = task.y
    trace, most = trends.filled(y), max(y.shape[1] // (2 * _WINDOWS_IN_DATA), 2)
    taps = min(64, most)
    for _ in range(_MOST_GROWTHS):
        events = trace - trends.drift(trace, taps, constant=False)
        time = decay.time_constants(events / (np.abs(events).max() or 1), taps)[0]
        taps = min(max(math.ceil(_DECAYS * time), 8), most)
    return (taps,), None
