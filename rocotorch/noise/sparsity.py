"""Telling a picture from sparse events, for the solver, the layers and the command.

`is_dense` finds shading all over, and is strict enough to refuse a solve. `looks_like_picture` also
finds strokes on an empty background. Crowded points can pass it, so it only leads to a warning.
"""

import numpy as np
from scipy import ndimage

from rocotorch.common.arrays import as_array
from rocotorch.noise.sampling import middle

_INSPECTED_SIDE, _MOST_IMAGES = 256, 4  # enough to decide on
_LEAST_IMAGE_SIDE = 12  # pixels; a smaller image shows too little
_FOREGROUND = 0.3  # fraction of the peak, above the median
# Fraction of the side: a stroke or an object spans this much, and a blurred point does not.
_EXTENDED = 0.4
# Fraction of neighbours along both axes; noise and stacked traces have less.
_LEAST_CORRELATION = 0.3


_LEAST_LAG = 8  # pixels, at least, at which to compare
_SHADING_CORRELATION = 0.3  # the correlation beyond a kernel's reach; independent events have none
# A fraction of the samples near the median: such a background leaves room for sparse events.
_EMPTY_FRACTION = 0.6


def is_dense(y: np.ndarray, reach: int = _LEAST_LAG) -> bool:
    """Whether `(C, *space)` pictures have shading all over, as photographs do."""
    centre = middle(y[0], 2048, y.ndim - 1)
    values = np.nan_to_num(centre.astype(np.float64) - np.nanmean(centre))
    values /= np.abs(values).max() or 1
    lag = min(max(reach, _LEAST_LAG), values.shape[-1] // 8)
    alike = (
        np.mean(values[..., lag:] * values[..., : -lag or None])
        > _SHADING_CORRELATION * values.var()
    )
    return bool(
        alike and np.mean(np.abs(values - np.median(values)) < values.std() / 4) < _EMPTY_FRACTION
    )


def looks_like_picture(y: object) -> bool:
    """Whether `(…, height, width)` data is mostly connected shapes, and not separate points."""
    values = as_array(y)
    if min(values.shape[-2:]) < _LEAST_IMAGE_SIDE:
        return False
    images = middle(values, _INSPECTED_SIDE, 2)
    images = images.reshape(-1, *images.shape[-2:])[:_MOST_IMAGES]
    return 2 * sum(map(_is_picture, images)) > len(images)


def _is_picture(image: np.ndarray) -> bool:
    if np.isnan(image).all():
        return False
    image = np.nan_to_num(image - np.nanmedian(image)).astype(np.float64)
    image /= np.abs(image).max() or 1
    centred = image - image.mean()
    pairs = (centred[1:] * centred[:-1]).mean(), (centred[:, 1:] * centred[:, :-1]).mean()
    if not min(map(abs, pairs)) > _LEAST_CORRELATION * centred.var():
        return False
    labels = ndimage.label(ndimage.maximum_filter(np.abs(image) > _FOREGROUND, 2), np.ones((3, 3)))[
        0
    ]
    sides = [max(part.stop - part.start for part in box) for box in ndimage.find_objects(labels)]
    extended = np.r_[False, np.array(sides) > _EXTENDED * min(*image.shape, _INSPECTED_SIDE // 4)]
    return bool(2 * extended[labels].sum() > np.count_nonzero(labels))
