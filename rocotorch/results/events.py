"""From a sparse signal to a list of events.

A source between samples, or one that differs a little from the kernel, is fitted by several
atoms close together. Blurred by a fraction of the kernel's width, they form one peak.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

_SMOOTH_KERNEL = 0.55  # the cosine between neighbouring atoms above which they blend
# Fraction of the kernel's width; more joins close pairs, and less splits single sources.
_MERGING = 0.55
_LEAST_MERGING = 0.6  # samples: enough to join diagonal neighbours
_PAIRED = 0.1  # fraction of the atoms; events at random times between samples give over 0.2
# Fraction of a source's flux: its wings depart from the kernel by about this much.
_WING_ERROR = 0.15
# Kernel widths; and the factor by which a source must exceed the intensity there.
_HALO_RADIUS, _HALO = 3.5, 1.5
_LEAST_OVER_CONFUSION = 2  # times the fit's interquartile range; plate grain reaches this
_MOST_BLENDED = 3  # sources under one peak of the fit; more are one extended source
# Fraction of the highest value; sources that touch above it have a shared, flat top.
_SATURATED = 0.6


class Groups(NamedTuple):
    """A signal's atoms, grouped into events. All but the first two fields have one row for each."""

    atoms: np.ndarray  # (atoms, axes): where they are
    label: np.ndarray  # (atoms,): the number of each one's event
    position: np.ndarray  # between samples
    amplitude: np.ndarray  # the sum of its atoms
    snr: np.ndarray
    listed: np.ndarray  # false for those that noise, or a neighbour's misfit, could give


def is_blob(kernel: np.ndarray) -> bool:
    """Whether the kernel is smooth along every axis, as a point-spread function is."""
    return is_smooth(kernel[None])


def is_smooth(kernel: np.ndarray) -> bool:
    """`is_blob`, for an `(S, *size)` kernel that has an axis for the sensors."""
    return bool((_neighbour_cosines(kernel) > _SMOOTH_KERNEL).all())


def widths(kernel: np.ndarray) -> np.ndarray:
    """For each axis, the σ of the Gaussian that is as smooth as an `(S, *size)` kernel."""
    return 0.5 / np.sqrt(-np.log(_neighbour_cosines(kernel).clip(1e-3, 1 - 1e-6)))


def _neighbour_cosines(kernel: np.ndarray) -> np.ndarray:
    """For each axis of an `(S, *size)` kernel, the cosine between atoms one sample apart."""
    unit = kernel / np.abs(kernel).max()
    lines = [np.moveaxis(unit, axis, 0) for axis in range(1, unit.ndim)]
    return np.array([np.sum(line[1:] * line[:-1]) for line in lines]) / np.square(unit).sum()


def _merging_blur(x: np.ndarray, kernel: np.ndarray, exact: bool) -> np.ndarray:
    """For each axis, the σ of the blur under which one event's atoms form one peak."""
    merging = np.maximum(_MERGING * widths(kernel) * (not exact), _LEAST_MERGING)
    is_blended = _neighbour_cosines(kernel) > _SMOOTH_KERNEL
    return (is_blended | (_come_in_pairs(x) & (not exact))) * merging


def _come_in_pairs(x: np.ndarray) -> np.ndarray:
    """For each axis, whether atoms have a neighbour of their sign far more often than by chance.

    An event between two samples takes an atom on each, even if the kernel is too narrow to blend.
    """
    signs = np.sign(x).astype(np.int8)
    count = np.count_nonzero(signs)
    lines = [np.moveaxis(signs, axis, 0) for axis in range(x.ndim)]
    pairs = np.array([np.count_nonzero(line[1:] * line[:-1] > 0) for line in lines])
    chance = count**2 / x.size
    return pairs > chance + 4 * chance**0.5 + max(_PAIRED * count, 3)


def grouped(x: np.ndarray, kernel: np.ndarray, model: np.ndarray, noise: float) -> Groups:
    """The atoms of x that an `(S, *size)` kernel cannot tell apart, as one event each."""
    atoms = np.argwhere(x)
    if not len(atoms):
        none = np.zeros(0)
        return Groups(atoms, atoms[:, 0], 1.0 * atoms, none, none, none > 0)
    unit, gain = float(np.abs(x).max()), float(np.abs(kernel).max())
    x, kernel, model, noise = x / unit, kernel / gain, model / unit / gain, noise / unit / gain
    exact = noise < 1e-6
    blend = _merging_blur(x, kernel, exact)
    density = ndimage.gaussian_filter(np.abs(x), blend, output=np.float64, mode="constant")
    source = np.ravel_multi_index(tuple(_climbed(density, atoms, blend > 0).T), x.shape)
    has_wings = blend.all() and not exact
    if has_wings and x.ndim > 1:
        source = _joined_if_extended(source, model)

    _, source = np.unique(source, return_inverse=True)
    heights = x[tuple(atoms.T)].astype(np.float64)
    mass, amplitude = np.bincount(source, np.abs(heights)), np.bincount(source, heights)
    position = np.stack([np.bincount(source, np.abs(heights) * axis) / mass for axis in atoms.T], 1)
    deviation = max(noise, np.finfo(x.dtype).eps) / np.linalg.norm(kernel)
    real = np.abs(amplitude) > deviation * math.sqrt(2 * math.log(x.size))  # as noise would reach
    if has_wings:
        around = ndimage.map_coordinates(_overlapped(x, kernel), position.T, order=1)
        real &= np.abs(amplitude) > _WING_ERROR * (around - mass)
    if has_wings and x.ndim > 1:
        halo = _surrounding_light(model, position, _HALO_RADIUS * widths(kernel))
        real &= np.abs(amplitude) > _HALO * halo
        # A halo is lumpy, and in a crowded field the sources too faint to list are noise too.
        confusion = np.subtract(*np.percentile(model, [75, 25]))
        real &= np.abs(amplitude) > _LEAST_OVER_CONFUSION * confusion
        deviation = np.hypot(deviation, np.hypot(confusion, halo))
    return Groups(atoms, source, position, unit * amplitude, np.abs(amplitude) / deviation, real)


def _overlapped(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """How much the atoms' kernels overlap one at each place, whatever the signs."""
    pairs = zip(x.shape, kernel.shape[1:], strict=True)
    lengths, axes = [fft.next_fast_len(n + k, True) for n, k in pairs], range(-x.ndim, 0)
    sizes, taps = (fft.rfftn(np.abs(part, dtype=np.float32), lengths, axes) for part in (x, kernel))
    return fft.irfftn(sizes * np.square(np.abs(taps)).sum(0), lengths) / np.square(kernel).sum()


def _surrounding_light(model: np.ndarray, position: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The intensity that each position would have without a source, from a ring around it.

    A halo lights most of the ring, and a trail two opposite places on it. A neighbour does neither.
    """
    near = itertools.product(range(-3, 4), repeat=len(radii))
    steps = np.array([step for step in near if 3 in map(abs, step)])  # reversed, they are opposite
    spokes = radii * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    ring, outer = (
        ndimage.map_coordinates(model, (position[:, None] + far * spokes).T, order=1, mode="mirror")
        for far in (1, 2)
    )
    along = np.minimum(ring, outer)
    return np.maximum(np.median(ring, 0), np.minimum(along, along[::-1]).max(0))


def _joined_if_extended(source: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Relabel the many peaks that together fit one saturated star or one galaxy."""
    peaks, of_atom = np.unique(source, return_inverse=True)
    places = np.transpose(np.unravel_index(peaks, model.shape))
    summits = _climbed(model, places, np.ones(model.ndim, bool))
    top = ndimage.label(model > _SATURATED * model.max())[0][tuple(summits.T)]
    basin = np.where(top > 0, -top, np.ravel_multi_index(tuple(summits.T), model.shape))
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
