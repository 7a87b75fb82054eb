"""A night scene's kernel, read from its light streaks. Each small light has drawn a copy of it."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage

from rocotorch.core import taps
from rocotorch.core.operators import Geometry
from rocotorch.metrics import kernel_cosine
from rocotorch.pictures.edges import lights

# Times the window: a longer streak is still found, to say that it is cut off.
_SEARCH_WINDOW_RATIO = 1.5
_OUTLINE = 0.2  # fraction of a light's peak: lower joins its neighbours, and higher breaks its path
_MOST_LIGHTS = 48  # the brightest; every pair of them is compared
# A fraction of white, for the typical light; the details of dim photographs stay under 0.5.
_LIGHT_BRIGHTNESS = 0.55
# The cosine of two streaks of one motion blur, which varies a little across the frame.
_STREAK_COSINE = 0.8
_FEWEST_STREAKS = 5  # streaks that are alike; four often are by chance
_SHORTEST_STREAK = 10  # samples; anything smaller may be a lamp's own shape
_MOST_FILLED = 0.3  # fraction of the square on its length: lit windows fill more, and a path less
_MOST_STREAK_MISFIT = 0.25  # fraction of the typical light's energy; real shakes leave 0.1 to 0.2
# Fraction of the picture, lit but unexplained; white text on black has 0.15 or more.
_MOST_FOREIGN = 0.1
_CONTRAST = 2  # a power: tone curves, clipping and the lights' own size all flatten a streak


class Streak(NamedTuple):
    """A kernel that was read from light streaks, with the evidence that the status needs."""

    kernel: np.ndarray
    cut_off: float  # the fraction of it that lay outside the window
    symmetry: float  # its cosine with its mirror image
    lit: np.ndarray  # (*space): the samples that belong to lights


def find(y: np.ndarray, kernel_size: tuple[int, ...]) -> Streak | None:
    """The streak that the lights of a `(C, *space)` picture share, if there is one."""
    glare, sizes = (
        lights.glare(y, kernel_size),
        tuple(int(_SEARCH_WINDOW_RATIO * k) | 1 for k in kernel_size),
    )
    stamps = _isolated_lights(glare, kernel_size, sizes)
    if len(stamps) < _FEWEST_STREAKS or len(alike := _aligned(stamps)) < _FEWEST_STREAKS:
        return None
    areas = np.array([_area(stamp) for stamp in alike])
    streak = np.median(_aligned(alike[areas <= np.median(areas)]), 0)  # of the smaller lamps
    lit = lights.covered(glare)
    if not (_is_path(streak) and _explains(streak, stamps, lit.mean())):
        return None
    kernel, cut_off = taps.cropped(torch.from_numpy(streak**_CONTRAST)[None], kernel_size)
    symmetry = kernel_cosine(np.flip(streak), streak)
    return Streak(kernel[0].double().numpy(), float(cut_off), float(symmetry), lit)


def _is_path(streak: np.ndarray) -> bool:
    box = ndimage.find_objects((streak > _OUTLINE * streak.max()).view(np.uint8))[0]
    length = np.linalg.norm([span.stop - span.start for span in box])
    return bool(length >= _SHORTEST_STREAK and _area(streak) < _MOST_FILLED * length**2)


def _explains(streak: np.ndarray, stamps: np.ndarray, lit_share: float) -> bool:
    """Whether copies of the streak explain the other lights, as a lamp's own shape would not."""
    data, kernel = torch.from_numpy(stamps)[:, None], torch.from_numpy(streak / streak.sum())[None]
    fit = lights.richardson_lucy(data, None, kernel, Geometry(streak.shape))[1]
    typical, poor = np.quantile((data - fit).flatten(1).square().sum(1), [0.5, 0.75])
    return bool(typical < _MOST_STREAK_MISFIT and poor * lit_share < _MOST_FOREIGN)


def _area(stamp: np.ndarray) -> float:
    return float(stamp.sum() ** 2 / np.square(stamp).sum())


def _isolated_lights(
    glare: np.ndarray, spacing: tuple[int, ...], sizes: tuple[int, ...]
) -> np.ndarray:
    """`(lights, *sizes)`: the brightest that fit in that window, each centred and of unit norm."""
    smooth = ndimage.gaussian_filter(glare, 0.7)
    highest = smooth == ndimage.maximum_filter(smooth, spacing)
    peaks = np.argwhere(highest & (smooth > lights.FAINTEST))
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)], kind="stable")]
    if (
        len(peaks) < _FEWEST_STREAKS
        or np.median(smooth[tuple(peaks[:_MOST_LIGHTS].T)]) < _LIGHT_BRIGHTNESS
    ):
        return np.empty((0, *sizes))
    padding = [(k, k) for k in sizes]
    glare, smooth, stamps = np.pad(glare, padding), np.pad(smooth, padding), []
    for peak in peaks[: 4 * _MOST_LIGHTS]:
        around = tuple(slice(c, c + 2 * k + 1) for c, k in zip(peak, sizes, strict=True))
        near = smooth[around]
        labels = ndimage.label(near > _OUTLINE * near[sizes], np.ones([3] * glare.ndim))[0]
        light = labels == labels[sizes]
        spans = list(zip(ndimage.find_objects(light.view(np.uint8))[0], sizes, strict=True))
        if all(span.stop - span.start < k for span, k in spans):
            starts = [((span.start + span.stop - k) // 2, k) for span, k in spans]
            window = tuple(slice(start, start + k) for start, k in starts)
            stamp = (glare[around] * ndimage.binary_dilation(light))[window]
            stamps.append(stamp / np.linalg.norm(stamp))
    return np.array(stamps[:_MOST_LIGHTS], np.float32)


def _aligned(stamps: np.ndarray) -> np.ndarray:
    """Those that are like the most typical one, moved onto it."""
    grid, axes = stamps.shape[1:], tuple(range(stamps.ndim - 1))
    spectra = fft.rfftn(stamps, grid)
    matches = (fft.irfftn(one * spectra.conj(), grid).reshape(len(stamps), -1) for one in spectra)
    match = max(matches, key=lambda each: np.maximum(each.max(1) - _STREAK_COSINE, 0).sum())
    return np.array(
        [
            np.roll(stamp, np.unravel_index(lags.argmax(), grid), axes)
            for stamp, lags in zip(stamps, match, strict=True)
            if lags.max() > _STREAK_COSINE
        ]
    )
