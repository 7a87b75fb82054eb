"""From a sparse signal to a list of events.

A source between samples, or one that differs a little from the kernel, is fitted by several
atoms close together. Blurred by a fraction of the kernel's width, they form one peak.
"""

import itertools
import math

import numpy as np
from scipy import ndimage

_SMOOTH_KERNEL = 0.55  # the cosine between neighbouring atoms above which they blend
_MERGING = 0.55  # of the kernel's width; more joins close pairs, and less splits single sources
_LEAST_MERGING = 0.6  # samples: enough to join diagonal neighbours
_WING_ERROR = 0.15  # of a source's light: its wings depart from the kernel by about this much
_HALO_RADIUS, _HALO = 3.5, 1.5  # kernel widths; and how far a source must outshine the light there
_LEAST_OVER_CONFUSION = 2  # times the light's interquartile range; plate grain reaches this
_MOST_BLENDED = 3  # sources under one peak of the light; more are one extended source
_SATURATED = 0.6  # of the highest value; sources that touch above it have a shared, flat top


def table(
    signal: np.ndarray, kernels: np.ndarray, light: np.ndarray, noise: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of `Result.events`, from the arrays of `Result.as_bank`.

    `light` is the fit less the baseline, `(problems, channels or sensors, *space)`.
    """
    blocks, ndim = [], signal.ndim - 3
    for problem, channel in np.ndindex(signal.shape[:2]):
        own = light[problem].reshape(signal.shape[1], -1, *signal.shape[3:])[channel].sum(0)
        each = [
            _events(x, h, own, noise[problem])
            for x, h in zip(signal[problem, channel], kernels[problem], strict=True)
        ]
        rows = np.concatenate(
            [
                np.c_[np.tile([problem, channel], (len(part), 1)), part, np.full(len(part), k)]
                for k, part in enumerate(each)
            ]
        )
        blocks.append(rows[np.lexsort(rows[:, 2 : 2 + ndim].T[::-1])])
    positions = [f"position_{axis}" for axis in range(ndim)]
    names = ["problem", "channel", *positions, "amplitude", "snr", "kernel"]
    columns = dict(zip(names, np.concatenate(blocks).T.copy(), strict=True))
    return columns | {
        name: columns[name].astype(np.int64) for name in ("problem", "channel", "kernel")
    }


def is_blob(kernel: np.ndarray) -> bool:
    """Whether the kernel is smooth along every axis, as a point-spread function is."""
    return bool((_neighbour_cosines(kernel[None]) > _SMOOTH_KERNEL).all())


def _neighbour_cosines(kernel: np.ndarray) -> np.ndarray:
    """For each axis of an `(S, *size)` kernel, the cosine between atoms one sample apart."""
    unit = kernel / np.abs(kernel).max()
    lines = [np.moveaxis(unit, axis, 0) for axis in range(1, unit.ndim)]
    return np.array([np.sum(line[1:] * line[:-1]) for line in lines]) / np.square(unit).sum()


def _events(x: np.ndarray, kernel: np.ndarray, light: np.ndarray, noise: float) -> np.ndarray:
    """One row for each event of x: its position, amplitude and snr. The kernel is `(S, *size)`."""
    from scipy.signal import fftconvolve  # slow to import, and only this needs it

    atoms = np.argwhere(x)
    if not len(atoms):
        return np.zeros((0, x.ndim + 2))
    unit, gain = float(np.abs(x).max()), float(np.abs(kernel).max())
    x, kernel, light, noise = x / unit, kernel / gain, light / unit / gain, noise / unit / gain
    cosines = _neighbour_cosines(kernel).clip(1e-3, 1 - 1e-6)
    widths = 0.5 / np.sqrt(-np.log(cosines))  # of the Gaussian that has the same cosine
    exact = noise < 1e-6
    blend = (cosines > _SMOOTH_KERNEL) * np.maximum(_MERGING * widths * (not exact), _LEAST_MERGING)
    density = ndimage.gaussian_filter(np.abs(x), blend, output=np.float64, mode="constant")
    source = np.ravel_multi_index(tuple(_climbed(density, atoms, blend > 0).T), x.shape)
    has_wings = blend.all() and not exact
    if has_wings and x.ndim > 1:
        source = _joined_if_extended(source, light)

    _, source = np.unique(source, return_inverse=True)
    heights = x[tuple(atoms.T)].astype(np.float64)
    mass, amplitude = np.bincount(source, np.abs(heights)), np.bincount(source, heights)
    position = np.stack([np.bincount(source, np.abs(heights) * axis) / mass for axis in atoms.T], 1)
    deviation = max(noise, np.finfo(x.dtype).eps) / np.linalg.norm(kernel)
    real = np.abs(amplitude) > deviation * math.sqrt(2 * math.log(x.size))  # as noise would reach
    if has_wings:
        # What the others' kernels overlap with each one's, whatever the signs.
        overlap = sum(fftconvolve(h, np.flip(h)) for h in np.abs(kernel)) / np.square(kernel).sum()
        around = ndimage.map_coordinates(
            fftconvolve(np.abs(x), overlap, "same"), position.T, order=1
        )
        real &= np.abs(amplitude) > _WING_ERROR * (around - mass)
    if has_wings and x.ndim > 1:
        halo = _surrounding_light(light, position, _HALO_RADIUS * widths)
        real &= np.abs(amplitude) > _HALO * halo
        # A halo is lumpy, and in a crowded field the sources too faint to list are noise too.
        confusion = np.subtract(*np.percentile(light, [75, 25]))
        real &= np.abs(amplitude) > _LEAST_OVER_CONFUSION * confusion
        deviation = np.hypot(deviation, np.hypot(confusion, halo))
    snr = np.abs(amplitude) / deviation
    return np.c_[position, unit * amplitude, snr][real]


def _surrounding_light(light: np.ndarray, position: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The median on a ring around each position. A halo lights most of it; a neighbour, little."""
    steps = np.array(
        [step for step in itertools.product(range(-2, 3), repeat=len(radii)) if 2 in map(abs, step)]
    )
    ring = position[:, None] + radii * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    return np.median(
        ndimage.map_coordinates(light, ring.transpose(2, 0, 1), order=0, mode="mirror"), 1
    )


def _joined_if_extended(source: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Relabel the many peaks that together fit one saturated star or one galaxy."""
    peaks, of_atom = np.unique(source, return_inverse=True)
    places = np.transpose(np.unravel_index(peaks, light.shape))
    summits = _climbed(light, places, np.ones(light.ndim, bool))
    top = ndimage.label(light > _SATURATED * light.max())[0][tuple(summits.T)]
    basin = np.where(top > 0, -top, np.ravel_multi_index(tuple(summits.T), light.shape))
    _, of_peak, counts = np.unique(basin, return_inverse=True, return_counts=True)
    extended = counts[of_peak] > _MOST_BLENDED - (top > 0)
    return np.where(extended, -1 - of_peak, peaks)[of_atom]


def _climbed(density: np.ndarray, places: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The peak that steepest ascent reaches from each place, moving `along` some of the axes."""
    density = np.pad(density, 1, constant_values=-np.inf)
    # Of equal neighbours the first wins, so a level top leads to one place.
    steps = np.array(list(itertools.product(*[(-1, 0, 1) if w else (0,) for w in along])))
    places, moving = places + 1, np.arange(len(places))
    while len(moving):
        around = places[moving, None] + steps
        best = steps[density[tuple(around.transpose(2, 0, 1))].argmax(1)]
        places[moving] += best
        moving = moving[best.any(1)]
    return places - 1
