"""The final measurement of events: amplitudes and positions with error bars.

The solver's atoms lie on the sample grid, and several of them stand for one event. Each group of
atoms becomes one event of an `EventModel`, which is fitted by weighted nonlinear least squares.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, sparse, spatial

from rocotorch.core import splines
from rocotorch.core.operators import Geometry, last_axes
from rocotorch.results import events as grouping
from rocotorch.results.event_model import EventModel, Events

# A fraction of a smooth kernel's window: the room for its tails at each end, by the number of axes.
_TAIL_ROOM = {1: 1.5, 2: 0.2, 3: 0.1}
_FEWEST_FOR_KERNEL = 5  # events; the kernel of fewer would only fit their noise
# Fraction of a neighbour's amplitude: so faint an event may be only that one's tail.
_DOMINATED = 0.1
_SIGNIFICANT = 3.5  # standard errors, below which an event is dropped
# Fraction of the solver's amplitude: an event that falls below this was mostly misfit.
_COLLAPSED = 0.7
_POOR_FIT = 3  # the mean of χ² under an event, which noise alone seldom reaches
_NOISE_ALONE = 1.2  # that mean over all events, where one kernel fits them
# Fraction of the highest value nearby: the misfit that a rough kernel leaves.
_KERNEL_ERROR_NEARBY = 0.1
_SPAN_OF_PEAK = 24  # times the largest step of a position, which is half the kernel's σ
_MOST_GAIN = 0.1  # standard deviations of the noise for one photon, as on a background of 100
_GAUSS_NEWTON_STEPS = 1, 3  # of Gauss-Newton, under the first weights and the second
_ROUNDING_NOISE = 1e-6  # fraction of the largest event: less noise than this is rounding
# In 2D and 3D, a joint fit of more than this many events takes minutes if they also have more than
# this many unknowns for each sample. The most crowded star field that we tried has 0.06.
_MANY_EVENTS, _MOST_UNKNOWNS_PER_SAMPLE = 500, 0.1


class Fit(NamedTuple):
    """One problem's answer, for channels C, kernels K and sensors S."""

    signal: np.ndarray  # (C, K, *space)
    kernels: np.ndarray  # (K, S, *size)
    model: np.ndarray  # (C, S, *space): their convolution
    misfit: np.ndarray  # the data less that and the baseline; NaN where it was not fitted
    noise: float


class Measurement:
    """The measured events of a fit. The work is done on construction.

    Attributes:
        events: The events, in the signal's units.
        snr: Each one's amplitude over the noise and the confusion around it.
        errors: `(events, 1 + axes)`: the standard errors of the amplitude and of the position.
    """

    def __init__(
        self, fit: Fit, geometry: Geometry, known_kernel: bool, has_baseline: bool
    ) -> None:
        self.events, self.snr = _listed(fit)
        self.errors, self.model = np.zeros((0, 1 + geometry.ndim)), None
        self.peaks = np.zeros((len(fit.kernels), geometry.ndim))
        if not len(self.snr):
            return
        if _are_too_dense(len(self.snr), fit.signal[:, 0].size, geometry.ndim):
            self.errors = _isolated_errors(self.events, fit)
            self.peaks = np.array([_peak(h) for h in fit.kernels]) - geometry.lag_zero
            return
        gain = float(np.abs(fit.kernels).max())
        self._height = float(np.abs(self.events.amplitude).max())
        self.unit, kernels = self._height * gain, fit.kernels.astype(np.float64) / gain
        data = (
            _convolved(fit.signal / self._height, kernels, geometry) + fit.misfit / self.unit
        ).astype(np.float64)
        strongest = kernels[self.events.kernel[np.abs(self.events.amplitude).argmax()]]
        self._reach = np.maximum(grouping.widths(strongest), 0.5) / 2
        free = (
            not known_kernel
            and len(self.snr) >= _FEWEST_FOR_KERNEL
            and fit.noise > _ROUNDING_NOISE * self.unit
        )
        basis = sparse.csr_array((0, data.size))
        if has_baseline:
            shape = (data.shape[0] * data.shape[1], *data.shape[2:])
            # It only corrects the solver's baseline, so in pictures a cheaper spline will do.
            basis = splines.basis(
                "smooth", shape, geometry.kernel_size, 2 if geometry.ndim == 1 else 1
            )
        is_crowded = len(self.snr) * geometry.taps > 2 * data.size  # then the tails cannot be seen
        has_tails = free and grouping.is_smooth(strongest) and not is_crowded
        room = [
            has_tails * (size > 1) * math.ceil(_TAIL_ROOM[geometry.ndim] * size)
            for size in geometry.kernel_size
        ]
        wide, window, shift = _widened(kernels, geometry, room)
        self.model = EventModel(
            data, wide, window, basis, max(fit.noise / self.unit, _ROUNDING_NOISE)
        )
        events = self.events._replace(
            amplitude=self.events.amplitude / self._height, position=self.events.position + shift
        )
        self._read_off(self.model, self._fit(self.model, events, free, has_tails), wide, shift)

    def _fit(self, model: EventModel, events: Events, free: bool, has_tails: bool) -> Events:
        """Fit the events, and drop those that the fit does not need. Returns the rest as given."""
        # The kernel's tails get the first claim on what lies beside a strong event.
        first = ~(_dominated(events, model.geometry.kernel_size) & has_tails)
        model.place(events.take(first))
        _refine(model, free, self._reach)
        if not first.all():
            start = events.take(np.arange(len(first)))
            start.position[first], start.amplitude[first] = model.events[2:]
            model.place(start)
            model.refine(1, False, self._reach)
        for final in (False, True):
            needed = _needed(model, events.amplitude, ~first, self._reach)
            if (needed & (first | final)).all():
                break
            events, first, self.snr = events.take(needed), first[needed], self.snr[needed]
            model.place(model.events.take(needed))
            model.reweight(_variance(model))
            model.refine(1 if final else _GAUSS_NEWTON_STEPS[-1], free and not final, self._reach)
        return events

    def _read_off(
        self, model: EventModel, found: Events, kernels: np.ndarray, shift: np.ndarray
    ) -> None:
        """Set the results, at the scale and the origin of the solver's `kernels`.

        The solver's values stand where the model does not fit and has moved an event far, and if
        all the events lie on the sample grid, as the solver assumed.
        """
        fitted, pairs = model.events, zip(model.kernels, kernels, strict=True)
        scale = np.array([_relative_scale(*pair) for pair in pairs])[fitted.kernel]
        errors = (
            model.errors() * np.sqrt(np.maximum(model.local_misfit(_variance(model)), 1))[:, None]
        )
        errors[:, 0] *= scale
        given = np.column_stack([found.amplitude, found.position])
        values = np.column_stack([fitted.amplitude * scale, fitted.position])
        changes = np.abs(values - given)
        is_far = changes[:, 0] > np.abs(found.amplitude) / 2
        is_far |= (changes[:, 1:] > self._reach).any(1)
        is_rough = not grouping.is_smooth(kernels[0])
        on_grid = is_rough and _lie_on_grid(found.position, fitted.position, errors[:, 1:])
        stands = (on_grid | (is_far & ~_fits_locally(model)))[:, None]
        values, self.errors = np.where(stands, given, values), np.hypot(errors, stands * changes)
        self.errors[:, 0] *= self._height
        self.peaks = np.array([_peak(h) for h in model.kernels]) - model.geometry.lag_zero + shift
        self.events = found._replace(
            amplitude=self._height * values[:, 0], position=values[:, 1:] - shift
        )

    def residual_correlation(self) -> float:
        """The correlation between neighbours of the weighted residual. White noise has none.

        Samples near a strong event count less, since any error in the kernel shows there.
        """
        if (model := self.model) is None:
            return 0.0
        sides = np.maximum(np.ceil(_SPAN_OF_PEAK * self._reach).astype(int), 3)
        nearby = ndimage.maximum_filter(np.abs(model.fit).reshape(model.shape), (1, 1, *sides))
        weight = model.weight / (1 + model.weight * (_KERNEL_ERROR_NEARBY * nearby.ravel()) ** 2)
        whitened = model.residual * np.sqrt(weight)
        return float(whitened[1:] @ whitened[:-1] / (whitened @ whitened + 1e-300))

    def leaves_only_noise(self) -> bool:
        """Whether the residual under the events is, on average, what noise and photons give."""
        return self.model is not None and bool(_local_chi_square(self.model).mean() < _NOISE_ALONE)

    def description_length(self) -> float:
        """The length of the data's description by these events in white noise, in twice nats."""
        model = self.model
        if model is None or not model.observed.any():
            return math.inf
        weight, residual = model.weight[model.observed], model.residual[model.observed]
        misfit = max(np.mean(weight * residual**2), 1e-12)
        noise = np.log(misfit * self.unit**2 / weight).sum()
        heights = np.log1p((self.events.amplitude / self.errors[:, 0]) ** 2).sum()
        places = 2 * np.log(np.divide(model.shape[2:], self.errors[:, 1:] + 1e-3)).sum()
        return float(noise + heights + places + 2 * model.kernels.size)


def table(
    fits: list[Fit], geometry: Geometry, known_kernel: bool, has_baseline: bool
) -> dict[str, np.ndarray]:
    """The columns of `Result.events`, from each problem's fit."""
    blocks, axes = [], range(geometry.ndim)
    for problem, fit in enumerate(fits):
        found = Measurement(fit, geometry, known_kernel, has_baseline)
        channel, kernel, position, amplitude = found.events
        peak = position + found.peaks[kernel]
        rows = np.c_[
            0 * kernel + problem,
            channel,
            position,
            amplitude,
            found.snr,
            kernel,
            found.errors,
            peak,
        ]
        blocks.append(rows[np.lexsort([*position.T[::-1], channel])])
    names = [
        *(
            "problem",
            "channel",
            *[f"position_{axis}" for axis in axes],
            "amplitude",
            "snr",
            "kernel",
        ),
        *("amplitude_error", *[f"position_error_{axis}" for axis in axes]),
        *[f"peak_position_{axis}" for axis in axes],
    ]
    columns = dict(zip(names, np.concatenate(blocks).T.copy(), strict=True))
    return columns | {
        name: columns[name].astype(np.int64) for name in ("problem", "channel", "kernel")
    }


def _listed(fit: Fit) -> tuple[Events, np.ndarray]:
    """The groups of atoms that stand out from the noise, and their signal-to-noise ratios."""
    parts = []
    for channel, k in np.ndindex(fit.signal.shape[:2]):
        groups = grouping.grouped(
            fit.signal[channel, k], fit.kernels[k], fit.model[channel].sum(0), fit.noise
        )
        labels = np.full((2, groups.listed.sum()), [[channel], [k]])
        parts.append((*labels, *(column[groups.listed] for column in groups[2:5])))
    *columns, snr = map(np.concatenate, zip(*parts, strict=True))
    return Events(*columns), snr


def _are_too_dense(count: int, samples: int, ndim: int) -> bool:
    """Whether a joint fit is too slow. In 1D its matrix is banded, so it never is."""
    unknowns = (1 + ndim) * count
    return ndim > 1 and count > _MANY_EVENTS and unknowns > _MOST_UNKNOWNS_PER_SAMPLE * samples


def _isolated_errors(events: Events, fit: Fit) -> np.ndarray:
    """`(events, 1 + axes)`: the standard errors that each event would have with no neighbours."""
    kernels, ndim = fit.kernels.astype(np.float64), events.position.shape[1]
    gradients = [np.diff(kernels, axis=axis, prepend=0, append=0) for axis in range(-ndim, 0)]
    norms = [
        np.linalg.norm(each.reshape(len(kernels), -1), axis=1) for each in (kernels, *gradients)
    ]
    noise = max(fit.noise, np.sqrt(np.mean(np.nan_to_num(fit.misfit) ** 2)))
    errors = noise / np.transpose(norms)[events.kernel]
    errors[:, 1:] /= np.abs(events.amplitude)[:, None]
    return errors


def _convolved(signal: np.ndarray, kernels: np.ndarray, geometry: Geometry) -> np.ndarray:
    """`(C, S, *space)`: the signal under the kernels, without what lies beyond an open edge."""
    space, axes = signal.shape[2:], geometry.axes
    lengths = (
        space
        if geometry.circular
        else [
            fft.next_fast_len(n + k, True) for n, k in zip(space, geometry.kernel_size, strict=True)
        ]
    )
    x, h = (fft.rfftn(part.astype(np.float64), lengths, axes) for part in (signal, kernels))
    whole = fft.irfftn((x[:, :, None] * h).sum(1), lengths, axes)
    return np.roll(whole, np.negative(geometry.lag_zero), axes)[last_axes(map(slice, space))]


def _widened(
    kernels: np.ndarray, geometry: Geometry, room: list[int]
) -> tuple[np.ndarray, Geometry, np.ndarray]:
    """The kernels with `room` at both ends; their geometry; and how far that moves lag zero."""
    wide = np.pad(kernels, [(0, 0), (0, 0), *[(n, n) for n in room]])
    window = replace(geometry, kernel_size=wide.shape[2:])
    return wide, window, np.subtract(window.lag_zero, geometry.lag_zero) - room


def _dominated(events: Events, sizes: tuple[int, ...]) -> np.ndarray:
    """Whether each event lies within the window of a far stronger one."""
    places, heights = np.c_[events.channel, events.position / sizes], np.abs(events.amplitude)
    first, second = spatial.KDTree(places).query_pairs(0.5, np.inf, output_type="ndarray").T
    strongest = np.zeros(len(heights))
    np.maximum.at(strongest, np.r_[first, second], heights[np.r_[second, first]])
    return heights < _DOMINATED * strongest


def _lie_on_grid(given: np.ndarray, fitted: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the `given` positions are whole, and the fit has moved them only by noise."""
    moves = fitted - given
    moves -= np.average(moves, 0, errors**-2.0)  # a common shift belongs to the kernel
    return bool(np.allclose(given, given.round()) and np.mean((moves / errors) ** 2) < _POOR_FIT)


def _local_chi_square(model: EventModel) -> np.ndarray:
    """The mean of χ² under each event, against the most that noise and photons could give."""
    return model.local_misfit(model.noise * (model.noise + _MOST_GAIN * np.abs(model.fit)))


def _fits_locally(model: EventModel) -> np.ndarray:
    return _local_chi_square(model) < _POOR_FIT


def _needed(
    model: EventModel, found: np.ndarray, dominated: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Whether to keep each event, given the amplitude that the solver `found` for it.

    An event goes if the model fits without it. Of two that cannot be told apart, the weaker goes.
    """
    events = model.events
    significance = events.amplitude * np.sign(found) / model.errors()[:, 0]
    doubtful = (significance < _SIGNIFICANT) & _fits_locally(model)
    needed = ~(doubtful & (dominated | (events.amplitude / found < _COLLAPSED)))
    places = np.c_[events.channel * 2, events.position / (4 * reach)]
    pairs = spatial.KDTree(places).query_pairs(1, output_type="ndarray")
    pairs = pairs[doubtful[pairs].all(1)]
    shared = np.abs(events.amplitude[pairs].sum(1)) > _COLLAPSED * np.abs(found[pairs]).sum(1)
    needed[pairs[shared & ~dominated[pairs].all(1)]] = True  # one event, split in two
    needed[np.take_along_axis(pairs, significance[pairs].argmin(1)[:, None], 1)] = False
    needed[significance.argmax()] = True
    return needed


def _refine(model: EventModel, free_kernel: bool, reach: np.ndarray) -> None:
    """Refine the model, with weights that follow its residual."""
    for steps in _GAUSS_NEWTON_STEPS:
        model.reweight(_variance(model))
        model.refine(steps, free_kernel, reach)


def _variance(model: EventModel) -> np.ndarray:
    """Each sample's variance: a constant, and a part in proportion to the signal, as photons have.

    Both are fitted to the residual's median in bins of the signal, which double in height.
    """
    signal = np.abs(model.fit)
    levels, squares = signal[model.observed], model.residual[model.observed] ** 2
    bins = np.log2(np.maximum(levels / model.noise, 1)).astype(int)
    counts, least = np.bincount(bins), max(_ROUNDING_NOISE, model.noise / 4) ** 2
    used = np.flatnonzero(counts)
    medians = np.array(
        [np.median(squares[bins == each][:: counts[each] // 4096 + 1]) for each in used]
    )
    variances = np.maximum(medians / 0.455, least)  # the median of χ² with one degree of freedom
    design = np.c_[np.ones(len(used)), np.bincount(bins, levels)[used] / counts[used]]
    expected = variances
    for _ in range(3):  # each bin's error is in proportion to its variance
        weight = np.sqrt(np.minimum(counts[used], 1000)) / expected
        constant, gain = optimize.nnls(design * weight[:, None], variances * weight)[0]
        expected = np.maximum(design @ [constant, gain], least)
    return max(constant, least) + gain * signal


def _relative_scale(kernel: np.ndarray, given: np.ndarray) -> float:
    """How much larger the kernel is than the `given` one: by its sum, if that is non-negative."""
    if (given >= 0).all() and given.any() and kernel.sum() > 0:
        return float(kernel.sum() / given.sum())
    return float(np.linalg.norm(kernel) / (np.linalg.norm(given) or 1))


def _peak(kernel: np.ndarray) -> np.ndarray:
    """Where an `(S, *size)` kernel has its largest magnitude, to a fraction of a tap."""
    sensor, *top = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    heights, peak = np.pad(kernel[sensor] * np.sign(kernel[sensor, *top]), 1), np.array(top, float)
    for axis, step in enumerate(np.eye(len(top), dtype=int)):
        before, at, after = (heights[tuple(np.add(top, 1) + i * step)] for i in (-1, 0, 1))
        peak[axis] += (after - before) / (2 * (2 * at - before - after) or 1)
    return peak
