"""The check of a sparse fit: is the residual noise, and is the answer the best of its rivals?

Looking at the residual is cheap, so rivals are fitted only when it shows a symptom. They are ranked
by description length, which needs no truth.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import fft, ndimage

from rocotorch.applications.events.several import solve as several
from rocotorch.core.operators import last_axes
from rocotorch.metrics import kernel_cosine
from rocotorch.noise import description
from rocotorch.noise.sparsity import looks_like_picture
from rocotorch.results.events import is_blob
from rocotorch.results.status import Status
from rocotorch.solver import tiling
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task

RIVAL_STARTS = 6  # an artefact keeps the starts from ever agreeing, so they are capped
_EXCERPT_SAMPLES = 2**14  # samples: enough to see a fault in the residual, or to fit a rival
_FEWEST_BLOCKS, _LEAST_BLOCK = 12, 64  # of a recording, to say what is typical in it; and samples
# Times the typical deviation; photon noise under the brightest events reaches 3.
_UNEVEN_NOISE_RATIO = 5
# The residual's power under the events over its mean power; noise alone stays under 1.4.
_MISFIT_UNDER_EVENTS = 1.6
_DENSE_ATOM_RATE = 0.24  # atoms for each sample; the paper's densest signals have 0.2
_MOST_ATOMS_IN_FOREGROUND = 0.1  # for each sample above the noise; strokes take 0.15 or more
_PATTERN_SIGMAS = 6  # deviations of the count of atoms at one distance from each other
_NEGLIGIBLE_NOISE = 1e-4  # fraction of the events' deviation: a smaller residual is rounding
_ROUNDING_VARIANCE = 1e-12  # fraction of the squared range: a smaller variance is rounding
_EQUIVALENT_COSINE = 0.95  # between two kernels; a difference this small moves no event
_TOO_WIDE_RATIO = 1.3  # times the effective number of taps
_FEWEST_FOR_TWO = 2000  # samples; fewer events cannot show a second shape


def residual(y: np.ndarray, solution: Solution, missing: float = 0) -> np.ndarray:
    """The data less the fit, with the value `missing` at the samples that were not fitted."""
    misfit = y - solution.reconstruction
    unfitted = np.isnan(misfit) | (False if solution.weight is None else solution.weight == 0)
    return np.where(unfitted, missing, misfit)


def final_status(
    y: np.ndarray, solution: Solution, task: Task, solver: Callable[[Task], Solution] | None
) -> Status:
    """The final status: the route's own, unless the residual shows a fault.

    `task` holds y without its artefacts. `solver` fits rivals, and is None where that is too slow.
    """
    options = task.options
    misfit = residual(y, solution, np.nan)
    believed = solution.status.reliable and has_noise(solution)
    if believed and (_has_offset(misfit) or _fits_strokes(y, solution, options)):
        return Status.NOT_SPARSE
    if solver and solution.status in (Status.OK, Status.AMBIGUOUS, Status.CLUTTERED, Status.ECHO):
        long_trace = y.shape == (1, y.size) and y.size >= _FEWEST_FOR_TWO
        if (task.known is not None or long_trace) and _misfits(y, solution, options):
            if task.known is None:
                return Status.SECOND_SHAPE if several.has_second_shape(task) else solution.status
            return _known_kernel_fault(_excerpt(task), solver) or solution.status
    if believed and has_uneven_noise(misfit, options, _UNEVEN_NOISE_RATIO):
        events = float(np.std(solution.reconstruction - solution.baseline))
        if has_uneven_noise(misfit, options, _UNEVEN_NOISE_RATIO, least=events):
            return Status.UNEVEN_NOISE
    return solution.status


def has_uneven_noise(misfit: np.ndarray, options: Options, factor: float, least: float = 0) -> bool:
    """Whether a trace's residual is this many times its typical level, for more than a few events.

    Below the deviation `least`, it is too faint to matter.
    """
    if not (blocks := _blocks(misfit, options)).size:
        return False
    levels = _deviations(blocks.astype(np.float64))
    loud = levels > np.maximum(factor * _usual(levels), least)
    return bool(loud.any() and ndimage.binary_opening(loud, np.ones((1, 4))).any())


def _has_offset(misfit: np.ndarray) -> bool:
    """Whether most of the residual is a constant, which the model had no baseline for."""
    rows = np.where(misfit == misfit, misfit, 0).reshape(len(misfit), -1)
    rows = rows / (np.abs(rows).max() or 1)
    sums = rows.sum(1)
    return bool(2 * sums @ sums > rows.shape[1] * np.vdot(rows, rows))


def _fits_strokes(y: np.ndarray, solution: Solution, options: Options) -> bool:
    """Whether a picture's strokes were fitted by rows of dots, each under a wide kernel."""
    if options.geometry.ndim != 2 or min(options.kernel_size) == 1 or options.baseline:
        return False
    foreground = np.count_nonzero(np.abs(solution.reconstruction) > 3 * solution.noise)
    is_crowded = np.count_nonzero(solution.signal) > _MOST_ATOMS_IN_FOREGROUND * foreground
    return bool(is_crowded and looks_like_picture(y))


def is_shorter(y: np.ndarray, rival: Solution, best: Solution, options: Options) -> bool:
    """Whether the `rival` describes y more briefly than the `best` answer so far."""
    return _score(y, rival, options) < _score(y, best, options)


def _score(y: np.ndarray, solution: Solution, options: Options) -> float:
    """An answer's `description.length`. A patch of outliers costs a position and its variance."""
    unit = float(np.nanmax(y)) - float(np.nanmin(y)) or 1.0  # the same for all rivals
    apart = np.broadcast_to(solution.outliers, y.shape)
    parts = np.nan_to_num((y - solution.reconstruction) / unit), ~apart & ~np.isnan(y), apart
    misfit, fitted, aside = (torch.from_numpy(part.astype(np.float64))[None] for part in parts)
    atoms = solution.signal[solution.signal != 0] * np.linalg.norm(solution.kernel) / unit
    places = misfit.new_tensor([max(len(atoms) + ndimage.label(apart)[1], 1)])
    variance = description.variance(misfit * fitted, fitted) + _ROUNDING_VARIANCE
    left, wild = (
        description.unpredictable(misfit * mask, mask, options.kernel_size, _ROUNDING_VARIANCE)
        for mask in (fitted, aside)
    )
    heights = description.of_heights(torch.from_numpy(atoms)[None], variance)
    heights = heights + aside.sum() * wild.log()
    return float(description.length(fitted.sum(), left, places, y.size, heights))


def _blocks(values: np.ndarray, options: Options) -> np.ndarray:
    """`(C, blocks, samples)` for a trace that is long enough, and otherwise empty."""
    size = max(options.geometry.taps, _LEAST_BLOCK)
    count = values.shape[1] // size
    if values.ndim > 2 or count < _FEWEST_BLOCKS:
        return np.zeros((len(values), 0, size))
    return values[:, : count * size].reshape(len(values), count, size)


def _deviations(blocks: np.ndarray) -> np.ndarray:
    """The root mean square of each block; NaN for those that are mostly missing."""
    observed = np.count_nonzero(blocks == blocks, 2)
    whole = 2 * observed > blocks.shape[2]
    levels = np.sqrt(np.nansum(blocks**2, 2) / np.where(whole, observed, np.nan))
    return levels[whole.any(1)]


def _usual(levels: np.ndarray) -> np.ndarray:
    """Each row's median, without NaN. `np.nanmedian` would take as long as a small solve."""
    middle = np.count_nonzero(levels == levels, 1)[:, None] // 2
    return np.take_along_axis(np.sort(levels), middle, 1)


def has_noise(solution: Solution) -> bool:
    """Whether the residual is larger than rounding error."""
    model = solution.reconstruction - solution.baseline
    return bool(solution.noise > _NEGLIGIBLE_NOISE * np.abs(model).max())


def is_dense(solution: Solution) -> bool:
    """Whether the signal has too many atoms to count as sparse."""
    return bool(np.count_nonzero(solution.signal) > _DENSE_ATOM_RATE * solution.signal.size)


def _misfits(y: np.ndarray, solution: Solution, options: Options) -> bool:
    """Whether the residual gathers under the events, or the atoms are dense or in a pattern."""
    part = last_axes([slice(round(4 * _EXCERPT_SAMPLES ** (1 / (y.ndim - 1))))] * (y.ndim - 1))
    if has_noise(solution):
        if is_dense(solution):
            return True
        model = np.broadcast_to(solution.reconstruction - solution.baseline, y.shape)[part]
        errors = np.square(residual(y, solution)[part] / solution.noise)
        errors = errors if solution.weight is None else errors * solution.weight[part]
        powers = np.square(model / solution.noise)
        if np.mean(errors * powers) > _MISFIT_UNDER_EVENTS * errors.mean() * powers.mean():
            return True
    signs = np.sign(solution.signal[part])
    if (signs.ndim > 2 and is_blob(solution.kernel)) or not signs.any():
        return False  # a star between pixels always takes several atoms
    axes = options.geometry.axes
    pairs = fft.irfftn(np.abs(fft.rfftn(signs - signs.mean(), axes=axes)) ** 2, signs.shape[1:])
    near = pairs.sum(0)[tuple(map(slice, options.kernel_size))].ravel()
    return bool(
        np.abs(near[1:]).max(initial=0) > _PATTERN_SIGMAS * (near[0] / signs.size**0.5 + 0.5)
    )


def _excerpt(task: Task) -> Task:
    if task.y.size <= _EXCERPT_SAMPLES:
        return task
    block = tiling.block_shape(task.y.shape[1:], task.options.kernel_size)
    options = replace(task.options, boundary="open")
    return task._replace(y=tiling.excerpt(task.y, block, _EXCERPT_SAMPLES), options=options)


def _known_kernel_fault(task: Task, solver: Callable[[Task], Solution]) -> Status | None:
    """The fault of a known kernel, if a free fit from it or from its mirror image is far better."""
    known, options = np.asarray(task.known), replace(task.options, starts=1)
    if any(n < 4 * k - 3 for n, k in zip(task.y.shape[1:], known.shape, strict=True)):
        return None  # too little data to say
    guesses = [known, np.flip(known)][
        : 1 + (kernel_cosine(known, np.flip(known)) < _EQUIVALENT_COSINE)
    ]
    rivals = [solver(task._replace(known=None, initial=h, options=options)) for h in guesses]
    lengths = [_score(task.y, each, options) for each in rivals]
    saving = _score(task.y, solver(task), options) - min(lengths)
    better = rivals[int(np.argmin(lengths))]
    if saving < known.size * math.log(task.y.size) or better.status is Status.NO_SIGNAL:
        return None
    return fault(known, better.kernel)


def fault(known: np.ndarray, better: np.ndarray) -> Status | None:
    """What is wrong with a `known` kernel, given one that fits `better`; None if they are alike."""
    if kernel_cosine(known, better) > _EQUIVALENT_COSINE:
        return None
    if kernel_cosine(np.flip(known), better) > _EQUIVALENT_COSINE:
        return Status.KERNEL_MIRRORED
    if kernel_cosine(fft.fftshift(known), better) > _EQUIVALENT_COSINE:
        return Status.KERNEL_OFF_CENTRE
    floor = np.median(known)
    if np.abs(known - floor).sum() < np.abs(known).sum() / 2:
        return Status.KERNEL_OFFSET
    ours, theirs = (np.abs(h).sum() ** 2 / np.square(h).sum() for h in (known, better))
    return Status.KERNEL_TOO_WIDE if ours > _TOO_WIDE_RATIO * theirs else Status.KERNEL_MISFIT
