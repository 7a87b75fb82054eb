"""Weighting the samples of photon counts, whose variance grows with the intensity.

A weight is the background's variance over the sample's.
"""

import numpy as np
from scipy import ndimage

_LEAST_VARIANCE = 0.3  # counts; at less, one stray photon would be a significant event
# A fraction of the non-zero samples: this many lone ones come from chance, not from blur.
_LONE_FRACTION = 0.03
_LEAST_GROWTH = 2.5  # of the variance from background to peak; a smaller one changes no answer
# Under a bright event, the first fit's residual is mostly that fit's own error. With a lower
# weight than this, the final fit would leave much of such an event's flux unexplained.
_LEAST_WEIGHT = 0.01
_LEAST_BIN = 30  # samples, for a variance that is good to a quarter


def of_dark_counts(y: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The weights and the background's deviation for counts that are mostly zero; else None."""
    lit = y > 0
    if not 0 < 2 * np.count_nonzero(lit) < y.size or (y < 0).any():
        return None
    counts, box = np.nan_to_num(y) / (photon := y[lit].min()), (1, *[3] * (y.ndim - 1))
    if np.abs(counts - counts.round()).max() > 1e-3:
        return None
    around = ndimage.uniform_filter(counts, box, mode="constant")
    lone = np.count_nonzero(lit & (around * np.prod(box) < 1.5))
    if lone < max(_LONE_FRACTION * np.count_nonzero(lit), 5) or counts.max() < 1.5:
        return None
    model = ndimage.uniform_filter(around, box)
    dark = max(float(np.median(model)), _LEAST_VARIANCE)
    return dark / np.maximum(model, dark), float(photon * np.sqrt(dark))


def from_residual(model: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
    """The weights, if the `residual` of a first fit grows with its `model`; otherwise None."""
    known = np.isfinite(residual)
    levels, squares = model[known], np.square(residual[known])
    if levels.size < 10 * _LEAST_BIN or not (background := np.median(squares)) or levels.max() <= 0:
        return None
    # Bins double in intensity from the noise's own level, and the last takes all that are brighter.
    top = np.partition(levels, -_LEAST_BIN)[-_LEAST_BIN]
    bins = np.log2(np.minimum(levels, top).clip(np.sqrt(background)) / np.sqrt(background)).astype(
        int
    )
    parts = [bins == i for i in range(bins.max() + 1)]
    curve = [(levels[p].mean(), np.median(squares[p])) for p in parts if p.sum() >= _LEAST_BIN]
    centres, variances = np.transpose(curve)
    variances = np.maximum.accumulate(variances)
    if not variances[-1] > _LEAST_GROWTH * variances[0] > 0:
        return None
    variance = np.interp(model, centres, variances) * np.maximum(model / centres[-1], 1)
    return np.maximum(variances[0] / variance, _LEAST_WEIGHT)
