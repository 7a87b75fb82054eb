"""Finding the samples of `(C, *space)` data that the blur did not make. Each gives a mask.

These are constant margins, blanked stretches, clipped values, and what is sharper than any blur:
glitches, flashes and hot lines.
"""

import functools
import itertools

import numpy as np
from scipy import ndimage

from rocotorch.noise.level import from_steps
from rocotorch.noise.sampling import subsample

# Fraction of the border's samples: padding on one short side is more than this.
_LEAST_BORDER = 0.12
# Fraction of its bounding box: a turned frame fills this much, and an object does not.
_LEAST_FILL = 0.75
# A fraction of the samples inside: a value as common as this is data, such as real zeros.
_RARE_VALUE_FRACTION = 0.02
_PILE_UP = 4  # times the count of the next levels; a smooth histogram stays under two
_LEVELS_COMPARED = 8  # enough to see past a few rare ones
_NEAR_WHITE = 0.3  # fraction of the way down to the median: a blurred edge falls less in one sample
_OUTLIER_SIGMAS = 6  # under one false alarm in 10⁸ Gaussian samples
_MOST_OUTLIERS = 0.01  # fraction of the samples: anything commoner is signal
_LEAST_BLANK = 8  # samples of one value, which noise that is not coarsely rounded never gives
_ABRUPT = 3  # times the steps nearby, for the edge of a flash
_ALONG_LINE = 0.3  # the quantile along a line that must stand out; stars cover less of it
_MOST_SAMPLES = 2**20  # to sort or to inspect one by one; more would take longer than a solve


def margins(y: np.ndarray) -> np.ndarray:
    """A mask of each channel's constant border, such as padding or registration leaves."""
    found = np.zeros(y.shape, bool)
    for channel, margin in zip(y, found, strict=True):
        axes = [axis for axis, n in enumerate(channel.shape) if n > 2]
        if not axes:
            continue
        border = np.concatenate([channel.take([0, -1], axis).ravel() for axis in axes])
        inner = np.concatenate([channel.take([1, -2], axis).ravel() for axis in axes])
        if np.count_nonzero(level := border == inner) < _LEAST_BORDER * len(border):
            continue
        values, counts = np.unique(border[level], return_counts=True)
        for value in values[counts >= _LEAST_BORDER * len(border)]:
            labels, _ = ndimage.label(channel == value)
            touching = np.concatenate([labels.take([0, -1], axis).ravel() for axis in axes])
            margin |= np.isin(labels, touching[touching > 0])
        if margin.any():
            inside, boxes = channel[~margin], ndimage.find_objects((~margin).view(np.uint8))
            framed = boxes and inside.size >= _LEAST_FILL * channel[boxes[0]].size
            common = (
                np.isin(inside, np.unique(channel[margin])).sum()
                > _RARE_VALUE_FRACTION * inside.size
            )
            margin &= bool(framed and not common)
    return found


def blanked(y: np.ndarray, taps: int) -> np.ndarray:
    """A mask of where a noisy `(C, N)` trace holds one value, as when an amplifier is muted."""
    level, length = y[:, 1:] == y[:, :-1], max(taps // 2, _LEAST_BLANK)
    if np.count_nonzero(level) < length:
        return np.zeros(y.shape, bool)
    found = ndimage.binary_opening(np.pad(level, [(0, 0), (1, 0)]), np.ones((1, length)))
    found[:, :-1] |= found[:, 1:]
    # Between blanks there must be noise. Exact data and counts are level in many places.
    starts = np.count_nonzero(found[:, 1:] & ~found[:, :-1])
    noisy = (
        level[~found[:, 1:]].sum() < _RARE_VALUE_FRACTION * (~found).sum()
        and (~found).sum() > 8 * taps * starts
    )
    return found & bool(noisy and found.mean() < 0.5)


def wrapped(y: np.ndarray) -> np.ndarray:
    """What to take off whole numbers that overflowed their type, or were read with the wrong sign.

    They lie at both ends of a power of two, with nothing between. Others give a scalar zero.
    """
    low, high = float(np.fmin.reduce(y, None)), float(np.fmax.reduce(y, None))
    period = 2.0 ** np.ceil(np.log2(high - low + 1))
    if period < 256 or high - low < 0.98 * period or low % 1 or high % 1:
        return np.zeros(())
    levels = np.unique(subsample(y[y == y]))
    cut = int(np.diff(levels).argmax()) if len(levels) > 1 else 0
    few = min(cut, len(levels) - cut) < _LEVELS_COMPARED
    if few or levels[cut + 1] - levels[cut] < period / 8 or (levels % 1).any():
        return np.zeros(())
    above = y > (levels[cut] + levels[cut + 1]) / 2
    return period * (above - round(above.mean()))


def flashes(y: np.ndarray, taps: int) -> np.ndarray:
    """A mask of where a `(C, N)` trace jumps to another level, and soon jumps back."""
    found, steps = np.zeros(y.shape, bool), np.diff(y)
    sizes = np.abs(np.nan_to_num(steps))
    high = sizes > _OUTLIER_SIGMAS * 2**0.5 * from_steps(np.abs(steps))
    if high.any():
        high &= sizes > _ABRUPT * ndimage.maximum_filter(sizes, footprint=[[1, 1, 0, 1, 1]])
    for row, trace, jumps, where in zip(found, y, steps, high, strict=True):
        for first, last in itertools.pairwise(np.flatnonzero(where)):
            heights = trace[last] - trace[first], -jumps[last]
            square = np.abs(np.subtract(heights, jumps[first])).max() < abs(jumps[first]) / 3
            if square and last - first <= 2 * taps and not row[first]:
                row[first + 1 : last + 1] = True
    return found


def lines(y: np.ndarray, kernel_size: tuple[int, ...]) -> np.ndarray:
    """A mask of the rows and columns of a picture that are brighter or darker all along."""
    found = np.zeros(y.shape, bool)
    if y.ndim != 3 or min(kernel_size) < 3 or min(y.shape[1:]) < 4 * max(kernel_size):
        return found
    for picture, where in ((y, found), (y.swapaxes(1, 2), found.swapaxes(1, 2))):
        rows = picture[:, :: picture.shape[1] // 128 + 1]
        rows = np.where(np.isnan(rows), np.nanmedian(rows), rows).astype(np.float64)
        excess = rows - ndimage.median_filter(rows, (1, 1, 7), mode="mirror")
        low, high = np.quantile(excess, [_ALONG_LINE, 1 - _ALONG_LINE], axis=1, keepdims=True)
        noise = from_steps(np.abs(np.diff(rows, axis=1)))
        odd = np.maximum(low, -high) > noise
        where |= odd & bool(noise > 0 and odd.mean() < 10 * _MOST_OUTLIERS)
    return found


def clipped(y: np.ndarray, both_signs: bool = False) -> np.ndarray:
    """A mask of the samples at the highest value, if many pile up there.

    With `both_signs`, a negative lowest value counts too.
    """
    found = np.zeros(y.shape, bool)
    for values in (y, -y) if both_signs else (y,):
        top = np.fmax.reduce(values, None)
        count = np.count_nonzero(at_top := values == top)
        if top > 0 and _PILE_UP < count < y.size:
            sample = values.ravel()[:: (step := y.size // _MOST_SAMPLES + 1)]
            counts = np.unique(sample[sample < top], return_counts=True)[1][-_LEVELS_COMPARED:]
            if len(counts) == _LEVELS_COMPARED and count > _PILE_UP * step * counts.max():
                found |= at_top
    return found


def blown(y: np.ndarray) -> np.ndarray:
    """A mask of the gaps of NaN that stand for highlights, because near-white borders them."""
    found = np.isnan(y)
    for channel, missing in zip(y, found, strict=True):
        if missing.all():
            missing[...] = False
        elif missing.any():
            labels, count = ndimage.label(missing)
            beside = ndimage.maximum_filter(labels, 3)[~missing]
            known = channel[~missing]
            white, typical = np.quantile(subsample(known), [0.999, 0.5])
            votes = np.where(known > white - _NEAR_WHITE * (white - typical), 1, -1)
            missing &= (np.bincount(beside, votes, count + 1) > 0)[labels]
    return found


def glitches(y: np.ndarray, least: float, sharpness: float) -> np.ndarray:
    """A mask of the samples that stand out from their neighbours by `least`, and above the noise.

    They must also stand out `sharpness` times as far as all but the one or two highest of their
    neighbours. Allowing for those lets in two-sample spikes and the tracks of cosmic rays.
    """
    found, offsets = np.zeros(y.shape, bool), _neighbours(y.shape)
    # A cheap first test: a glitch makes a large step on one side at least.
    steps = np.abs(y[..., 1:] - y[..., :-1])
    least = max(least, _OUTLIER_SIGMAS * from_steps(steps))
    found[..., 1:] = (steep := steps > 0.75 * least)
    found[..., :-1] |= steep
    places = np.transpose(np.nonzero(found))
    found[:] = False
    if not (0 < len(places) < _MOST_SAMPLES and len(offsets)):
        return found
    last, near = np.subtract(y.shape, 1), places[:, None] + offsets
    near = np.where((near < 0) | (near > last), near - 2 * offsets, near)
    own, around = y[tuple(places.T)], y[tuple(near.transpose(2, 0, 1))]
    around = np.sort(np.where(around == around, around, own[:, None]))
    level = around[:, len(offsets) // 2]
    spread = np.sort(np.abs(around - level[:, None]))[:, -min(y.ndim, len(offsets))]
    height = np.abs(own - level)
    sharp = np.flatnonzero(height > np.maximum(least, sharpness * spread))
    highest = sharp[np.argsort(-height[sharp])[: max(int(_MOST_OUTLIERS * y.size), 3)]]
    found[tuple(places[highest].T)] = True
    return found


@functools.lru_cache(8)
def _neighbours(shape: tuple[int, ...]) -> np.ndarray:
    reach = {1: 4, 2: 2, 3: 1}[len(shape) - 1]  # 8, 24 and 26 samples, for a steady median
    spans = [range(-reach, reach + 1) if n > 2 * reach else [0] for n in shape[1:]]
    return np.array([(0, *offset) for offset in itertools.product(*spans) if any(offset)])
