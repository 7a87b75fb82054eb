"""Telling a picture from sparse events, by the extent of what stands out from the background."""

import numpy as np
from scipy import ndimage

from rocotorch.common.arrays import as_array
from rocotorch.noise.sampling import middle

_SIDE, _MOST_IMAGES = 256, 4  # enough to decide on
_LEAST_SIDE = 12  # pixels; a smaller image shows too little
_FOREGROUND = 0.3  # of the peak, above the median
_EXTENDED = 0.4  # of the side: a stroke or an object spans this much, and a blurred point does not
_LEAST_CORRELATION = 0.3  # of neighbours along both axes; noise and stacked traces have less


def looks_like_picture(y: object) -> bool:
    """Whether `(…, height, width)` data is mostly connected shapes, and not separate points."""
    values = as_array(y)
    if min(values.shape[-2:]) < _LEAST_SIDE:
        return False
    images = middle(values, _SIDE, 2)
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
    extended = np.r_[False, np.array(sides) > _EXTENDED * min(*image.shape, _SIDE // 4)]
    return bool(2 * extended[labels].sum() > np.count_nonzero(labels))
