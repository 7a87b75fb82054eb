"""Clean recordings and fields: events of one shape, on a sloping baseline, in photon noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

Shape = Callable[[np.ndarray], np.ndarray]  # from `(..., axes)` offsets, in units of the FWHM


def _radius(offsets: np.ndarray) -> np.ndarray:
    return np.linalg.norm(offsets, axis=-1)


def _gaussian(offsets: np.ndarray) -> np.ndarray:
    return 2 ** (-4 * _radius(offsets) ** 2)


def _airy(offsets: np.ndarray) -> np.ndarray:
    phase = 3.233 * _radius(offsets) + 1e-9
    return (2 * special.j1(phase) / phase) ** 2


# Each is a shape and its number of axes. The method was developed on the first four.
SHAPES: dict[str, tuple[Shape, int]] = {
    "tailing": (lambda d: stats.exponnorm.pdf(d[..., 0], 1.5, -0.3, 0.3), 1),
    "Lorentzian": (lambda d: 1 / (1 + 4 * d[..., 0] ** 2), 1),
    "Gaussian spots": (_gaussian, 2),
    "beads in 3D": (lambda d: _gaussian(d / [1.5, 1, 1]), 3),
    "Voigt": (lambda d: special.voigt_profile(d[..., 0], 0.3, 0.22), 1),
    "ringing": (lambda d: _gaussian(d / 2.5) * np.cos(4 * d[..., 0]), 1),
    "Moffat spots": (lambda d: (1 + 1.04 * _radius(d) ** 2) ** -3, 2),
    "Airy spots": (_airy, 2),
}
# By the number of axes: the data's shape, the events, the pairs among them, and the FWHM's range.
_LAYOUTS = {
    1: ((4000,), 28, 4, (6, 14)),
    2: ((192, 192), 50, 5, (2.4, 4)),
    3: ((32, 64, 64), 14, 2, (2.4, 3.2)),
}
_LEVEL = 400  # photons, so that the baseline's noise is 20


class Trial(NamedTuple):
    y: np.ndarray
    places: np.ndarray  # (events, axes)
    heights: np.ndarray  # of their peaks, in standard deviations of the baseline's noise
    width: float
    flux_per_height: float


def trial(name: str, rng: np.random.Generator) -> Trial:
    """Peaks of 5 to 5,000 deviations. Pairs lie 1 to 2.5 widths apart, with heights within 3×."""
    shape, ndim = SHAPES[name]
    space, count, pairs, widths = _LAYOUTS[ndim]
    width, places = rng.uniform(*widths), []
    while len(places) < count - pairs:
        place = rng.uniform(2 * width + 3, np.subtract(space, 2 * width + 4))
        if all(np.linalg.norm(place - other) > 4.5 * width for other in places):
            places.append(place)
    directions = rng.standard_normal((pairs, ndim))
    directions /= _radius(directions)[:, None]
    partners = places[:pairs] + width * rng.uniform(1, 2.5, (pairs, 1)) * directions
    heights = 5 * 1000 ** rng.random(count - pairs)
    heights = np.r_[heights, heights[:pairs] * 3 ** -rng.random(pairs)]
    places, grid = np.r_[places, partners], np.moveaxis(np.indices(space), 0, -1)
    profile = shape((grid - np.array(space) // 2) / width)
    peak = shape(np.linspace(-1, 1, 201)[:, None] * np.eye(ndim)[0]).max()
    events = sum(h * shape((grid - p) / width) for p, h in zip(places, heights, strict=True))
    mean = _LEVEL * (1 + 0.5 * grid[..., -1] / space[-1]) + _LEVEL**0.5 * events / peak
    variance = mean if profile.min() > -1e-9 else _LEVEL  # a signed echo is not counted in photons
    y = mean + np.sqrt(variance) * rng.standard_normal(space)
    return Trial(y, places, heights, width, _LEVEL**0.5 * profile.sum() / peak)
