"""Telling events from clutter: coloured noise and artefacts, which spare atoms absorb.

The residual of a fit hides clutter. So the data itself is whitened by its own spectrum, and matched
with the kernel. An event is kept if it stands out from the matches around it. The kept events are
taken off, and the test is repeated on the rest. True events leave quiet gaps, so they are all kept
in the end; clutter does not.

Data is `(C, S, *space)`, for channels and sensors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, spatial

from rocotorch.core.operators import Geometry, last_axes
from rocotorch.noise import description
from rocotorch.noise.sampling import subsample
from rocotorch.results import events
from rocotorch.results.measurement import Fit

# At most; and the fraction of the kept events that may still change.
_TEST_ROUNDS, _CHANGED_FRACTION = 6, 0.02
# Kernels: the lags that the spectrum resolves, and the window of the local noise.
_SPECTRUM_REACH = 2
# Fraction of an event: whitening must not boost the bands where only this is left.
_MODEL_ERROR = 0.03
_BROADBAND_ERROR = 0.3  # fraction of that error's mean power
_MOST_FALSE_FRACTION = 0.06  # fraction of a list
# Times the threshold; and the ratio of the scores on a gap's two sides.
_MARGINAL_SCORE, _SCORE_GAP = 2.5, 3
FEWEST_EVENTS = 8  # kept events, to conclude that they are separate from the clutter
_UNUSUAL_HEIGHT = 0.3  # fraction of an event's height
_CHANCE_NOISE_RATIO = 1.3  # times the typical deviation, which a window's own reaches by chance
_OUTLIER_NOISE_RATIO = 3.0  # times the typical deviation: such a stretch is reported as outliers
_ECHO_HEIGHT, _ECHO_REACH = 0.6, 4  # of its event's height, at most; and kernels away from it
_FEWEST_ECHOES, _MOST_COMPARED = 5, 100  # events
# Events to expect in the box around an event; two more in it are a crowd.
_EXPECTED_NEIGHBOURS = 0.4
_CLUTTER_QUANTILE = 0.8  # the quantile of the power above which a band or a stretch may be clutter


class _Round(NamedTuple):
    rest: np.ndarray  # the data less the kept events
    spectrum: np.ndarray  # of that
    power: np.ndarray  # its smoothed power
    level: float  # the variance of white noise that would hide the events as much
    matches: np.ndarray  # the amplitude that an event would have at each place
    usual: np.ndarray  # their deviation for each kernel
    local: np.ndarray  # and in each place


class Test:
    """The test of a fit's events. It runs when it is made.

    A `brief` one ends as soon as the list is seen to be right. Its `noise` and `background` may
    then still hold events.

    Attributes:
        events: The fit's `Events`.
        scores: Each one's height, over the least that is kept where it lies.
    """

    def __init__(self, fit: Fit, geometry: Geometry, one_sided: bool, brief: bool) -> None:
        self.events, self.one_sided = Events(fit), one_sided
        self.grid, self.seen = _Grid(fit.misfit.shape[2:], geometry), fit.misfit == fit.misfit
        self.unit = float(np.abs(self.events.amplitude).max(initial=0)) or 1.0
        self.misfit = np.nan_to_num(fit.misfit / self.unit).astype(np.float32)
        self.responses = self.grid.response((fit.kernels.T / self.events.norms).T)
        heights, places = self.events.amplitude / self.unit, self.events.places
        # The kernel's error is mostly in its own band; what its window cuts off is in all of them.
        strength = _MODEL_ERROR**2 * float(heights @ heights) / self.misfit[:, 0].size
        self.model_error = strength * (np.mean(np.abs(self.responses) ** 2, 0) + _BROADBAND_ERROR)
        least = math.sqrt(2 * math.log(fit.signal[0, 0].size))  # as noise would reach

        self.subtracted = np.zeros(len(heights))  # the fraction of each event
        for number in range(_TEST_ROUNDS):
            self.last = self._without(self.subtracted)
            better = self.subtracted + self.last.matches[places] / heights
            self.scores = better * np.abs(heights) / (least * self.last.local[places])
            settled = (
                np.sum(self.kept != (self.subtracted > 0)) <= _CHANGED_FRACTION * self.kept.sum()
            )
            if settled or number == _TEST_ROUNDS - 1 or (brief and not self.finds_false()):
                break
            self.subtracted = self.kept * (np.clip(better, 0.5, 1.5) if number else 1.0)
        if one_sided:
            self._cut_at_gap()
        elif self.finds_false():  # not for photon counts, where a bright event is itself noisy
            self._drop_odd(heights)

    @property
    def kept(self) -> np.ndarray:
        """Whether each event stands out from the clutter."""
        return self.scores > 1

    @property
    def false_fraction(self) -> float:
        """The fraction of the fit's list that is not kept, but for one event."""
        listed = self.events.listed
        return max(int(np.sum(listed & ~self.kept)) - 1, 0) / max(int(listed.sum()), 1)

    @property
    def in_noisy_place(self) -> np.ndarray:
        """Whether each event lies where the noise is above its typical level."""
        return self._at_events(self._excess(self.last)) > _CHANCE_NOISE_RATIO

    def finds_false(self) -> bool:
        """Whether so much of the list is false that it is worth another solve."""
        return self.false_fraction > _MOST_FALSE_FRACTION

    @property
    def noise(self) -> float:
        """The deviation of white noise that would hide the events as much as the clutter does."""
        return self.unit * self.last.level**0.5

    def loud(self) -> np.ndarray:
        """A mask of the data that the model does not fit."""
        return self.seen & (self._excess(self.last) > _OUTLIER_NOISE_RATIO)

    def background(self) -> np.ndarray:
        """What to subtract from the data, to leave the kept events in even, white `noise`."""
        last = self.last
        even = self.grid.inverse(last.spectrum * np.sqrt(np.minimum(last.level / last.power, 1)))
        return self.unit * (last.rest - even / self._excess(last))

    def dropped(self) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the atoms of the events that were not kept, and their convolution."""
        signal = self.events.signal(1.0 * ~self.kept / self.unit)
        return signal != 0, self.unit * self._light(signal)

    def length(self, every_event: bool = False) -> float:
        """The length of the data's description by the kept events, and by clutter as noise."""
        fraction = np.ones_like(self.subtracted) if every_event else self.subtracted
        tested = self._without(fraction) if every_event else self.last
        logarithm = (
            self.grid.mean(np.log(tested.power)).mean() + 2 * np.log(self._excess(tested)).mean()
        )
        variance, signal = self.unit**2 * math.exp(logarithm), self.events.signal(fraction > 0)
        atoms = signal[signal != 0].astype(np.float64)
        heights = float(np.log1p(atoms**2 / variance).sum())
        return description.length(
            self.seen.sum(), variance, max(len(atoms), 1), signal.size, heights
        )

    def _without(self, fraction: np.ndarray) -> _Round:
        grid, responses = self.grid, self.responses
        rest = self.misfit + self._light(self.events.signal((1 - fraction) / self.unit))
        spectrum, power = grid.forward(rest), grid.power(rest, self.seen) + self.model_error
        gains = grid.mean((np.abs(responses) ** 2 / power).sum(1))
        matches = grid.inverse((spectrum[:, None] * (responses.conj() / power)).sum(2)) / gains
        deviations = _deviations(matches, self.seen.any(1, keepdims=True), grid, self.one_sided)
        return _Round(rest, spectrum, power, float(np.mean(1 / gains)), matches, *deviations)

    def _light(self, signal: np.ndarray) -> np.ndarray:
        return self.grid.inverse((self.grid.forward(signal)[:, :, None] * self.responses).sum(1))

    def _excess(self, tested: _Round) -> np.ndarray:
        return (tested.local / tested.usual).max(1, keepdims=True)

    def _at_events(self, values: np.ndarray) -> np.ndarray:
        channel, _, *place = self.events.places
        return values[channel, 0, *place]

    def _cut_at_gap(self) -> None:
        """Move the threshold up into a wide gap, if only events that barely stand out lie below."""
        scores = np.sort(self.scores[self.events.listed])
        barely = np.count_nonzero(scores < _MARGINAL_SCORE)
        if (
            0 < barely <= len(scores) - FEWEST_EVENTS
            and scores[barely] > _SCORE_GAP * scores[barely - 1]
        ):
            self.scores = self.scores / max(_SCORE_GAP**0.5 * scores[barely - 1], 1)

    def _drop_odd(self, heights: np.ndarray) -> None:
        """Where the model does not fit, keep only events as high as those elsewhere."""
        in_loud = self._at_events(self._excess(self.last)) > _OUTLIER_NOISE_RATIO
        if (in_loud & self.kept).any() and (others := heights[~in_loud & self.kept]).size:
            nearest = np.clip(heights, *np.quantile(others, [0.05, 0.95]))
            believed = ~in_loud | (np.abs(heights - nearest) < _UNUSUAL_HEIGHT * np.abs(heights))
            self.scores, self.subtracted = self.scores * believed, self.subtracted * believed
            self.last = self._without(self.subtracted)


def whitened(y: np.ndarray, geometry: Geometry) -> np.ndarray:
    """`(C, *space)` data with its strongest bands and stretches attenuated, events included."""
    grid, observed = _Grid(y.shape[1:], geometry), (y == y)[:, None]
    unit = float(np.nanmax(np.abs(y)))
    values = np.nan_to_num(y / unit).astype(np.float32)[:, None]
    power = grid.power(values, observed)
    gain = np.sqrt(np.minimum(np.quantile(power, _CLUTTER_QUANTILE) / power, 1))
    values = grid.inverse(grid.forward(values) * gain)
    local = grid.local_mean(np.square(values), observed) + 1e-20
    return (
        0 * y
        + unit
        * (values * np.sqrt(np.minimum(np.quantile(local, _CLUTTER_QUANTILE) / local, 1)))[:, 0]
    )


def _deviations(
    matches: np.ndarray, observed: np.ndarray, grid: "_Grid", nonnegative: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The matches' typical deviation for each kernel, and their deviation in each place.

    Events that are all positive cannot lower a match, so the noise is then read off the falls.
    """
    shape = -1, *[1] * len(grid.space)
    samples = [subsample(each[observed[:, 0]]) for each in matches.swapaxes(0, 1)]
    low, middle, high = np.quantile(samples, [0.16, 0.5, 0.84], axis=1).reshape(3, *shape)
    typical = np.maximum(middle - low if nonnegative else (high - low) / 2, 1e-12)
    sizes = 2 * np.maximum(middle - matches, 0) if nonnegative else np.abs(matches - middle)
    local = grid.local_mean(sizes, observed)
    if not nonnegative:  # so that an event that is not yet kept does not hide itself
        local = grid.local_mean(np.minimum(sizes, 3 * local), observed)
    local = math.sqrt(math.pi / 2) * local
    local = np.clip(
        typical + 3 * (local - _CHANCE_NOISE_RATIO * typical), typical, np.maximum(local, typical)
    )
    return typical, local


class Events:
    """The events of all channels and kernels, with their amplitudes for kernels of unit norm."""

    def __init__(self, fit: Fit) -> None:
        self.shape = fit.signal.shape
        self.norms = np.linalg.norm(fit.kernels.reshape(len(fit.kernels), -1), axis=1)
        parts, count = [], 0
        for channel, k in np.ndindex(self.shape[:2]):
            x, model = fit.signal[channel, k], fit.model[channel].sum(0)
            own = events.grouped(x, fit.kernels[k], model, fit.noise)
            atoms, places = (
                np.insert(part, [0, 0], [channel, k], 1)
                for part in (own.atoms, own.position.round().astype(int))
            )
            amplitude = self.norms[k] * own.amplitude
            parts.append((atoms, own.label + count, places, amplitude, own.listed))
            count += len(places)
        atoms, self.label, places, amplitude, self.listed = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.atoms, self.places = tuple(atoms.T), tuple(places.T)
        self.heights = fit.signal[self.atoms] * self.norms[self.atoms[1]]
        least = np.abs(self.heights).min(initial=np.inf)  # for atoms that cancel exactly
        self.amplitude = np.where(amplitude == 0, least, amplitude)

    def signal(self, fractions: np.ndarray) -> np.ndarray:
        """The signal under kernels of unit norm, with each event multiplied by its fraction."""
        signal = np.zeros(self.shape, np.float32)
        signal[self.atoms] = self.heights * fractions[self.label]
        return signal


def crowded_fraction(places: np.ndarray, shape: tuple[int, ...]) -> float:
    """The fraction of the events that are clustered, beyond chance.

    `places` has a row for each event, which indexes a `(C, K, *space)` signal of this shape. An
    extended object, such as a ring or a trail, is fitted by a cluster, and so is a burst of noise.
    """
    if len(places) < 2 * FEWEST_EVENTS:
        return 0.0
    ndim = len(shape) - 2
    radius = (_EXPECTED_NEIGHBOURS * math.prod(shape) / len(places)) ** (1 / ndim) / 2
    apart = places * np.r_[3 * radius, 3 * radius, np.ones(ndim)]  # channels and kernels
    counts = spatial.KDTree(apart).query_ball_point(apart, radius, np.inf, return_length=True)
    by_chance = 1 - (1 + _EXPECTED_NEIGHBOURS) * math.exp(-_EXPECTED_NEIGHBOURS)
    return float(np.sum(counts > 2) - 3) / len(places) - by_chance  # one cluster may be chance


def follow_at_one_lag(
    places: np.ndarray, amplitude: np.ndarray, kernel_size: tuple[int, ...]
) -> bool:
    """Whether many events have another at the same lag: a fainter echo, or their own lobe.

    `places` has a row for each event: its channel, its kernel and its whole position.
    """
    sizes = np.abs(amplitude)
    if len(sizes) < 2 * _FEWEST_ECHOES:
        return False
    reach = np.array([0.5, 0.5, *np.multiply(_ECHO_REACH, kernel_size)])
    strong = np.argsort(-sizes)[: min(len(sizes) // 3, _MOST_COMPARED)]
    lags = places - places[strong, None]
    inside = (np.abs(lags[..., 2:]) < np.divide(kernel_size, 2)).all(2) & lags.any(2)
    near = (np.abs(lags) <= reach).all(2) & (inside | (sizes < _ECHO_HEIGHT * sizes[strong, None]))
    counts = np.zeros(2 * reach[2:].astype(int) + 1)
    np.add.at(counts, tuple((lags[near][:, 2:] + reach[2:].astype(int)).T), 1)
    counts = ndimage.uniform_filter(counts, 3, mode="constant") * 3**counts.ndim
    chance = counts.mean() + 6 * counts.mean() ** 0.5
    return bool(counts.max() > chance + max(_FEWEST_ECHOES, len(strong) / 2))


class _Grid:
    """FFTs over the data's axes, with room for a kernel beyond an open boundary."""

    def __init__(self, space: tuple[int, ...], geometry: Geometry) -> None:
        self.space, self.geometry, self.axes = space, geometry, geometry.axes
        pairs = list(zip(space, geometry.kernel_size, strict=True))
        self.lengths = (
            space if geometry.circular else [fft.next_fast_len(n + k, True) for n, k in pairs]
        )
        self.window = [min(_SPECTRUM_REACH * k, n) for n, k in pairs]

    def forward(self, values: np.ndarray) -> np.ndarray:
        return fft.rfftn(values.astype(np.float32, copy=False), self.lengths, self.axes)

    def inverse(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum, self.lengths, self.axes)[last_axes(map(slice, self.space))]

    def response(self, kernels: np.ndarray) -> np.ndarray:
        padded = np.zeros((*kernels.shape[:2], *self.lengths), np.float32)
        padded[last_axes(map(slice, self.geometry.kernel_size))] = kernels
        return self.forward(np.roll(padded, np.negative(self.geometry.lag_zero), self.axes))

    def mean(self, half: np.ndarray) -> np.ndarray:
        """The mean over all frequencies, from values on half of them."""
        total = 2 * half.sum(self.axes, keepdims=True) - half[..., :1].sum(self.axes, keepdims=True)
        return total / math.prod(self.lengths)

    def local_mean(self, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
        window = 1, 1, *self.window
        if observed.all():
            return ndimage.uniform_filter(values, window)
        count = ndimage.uniform_filter(observed.astype(np.float32), window)
        return ndimage.uniform_filter(values * observed, window) / np.maximum(count, 0.1)

    def power(self, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Each sensor's smoothed power spectrum. Loud stretches count no more than typical ones."""
        local = self.local_mean(np.square(values), observed)
        typical = max(float(np.median(subsample(local[observed]))), 1e-20)
        spectrum = self.forward(values * np.sqrt(typical / np.maximum(local / 2, typical)))
        lags = fft.irfftn((np.abs(spectrum) ** 2).sum(0), self.lengths, self.axes)
        for axis, reach in zip(self.axes, self.window, strict=True):
            distance = np.abs(fft.fftfreq(lags.shape[axis]) * lags.shape[axis]) / reach
            parzen = 2 * np.maximum(1 - distance, 0) ** 3 - np.maximum(1 - 2 * distance, 0) ** 3
            lags *= parzen.reshape(-1, *[1] * (-axis - 1)).astype(np.float32)
        counts = np.maximum(observed.sum((0, *self.axes)), 1).reshape(-1, *[1] * len(self.axes))
        power = fft.rfftn(lags, axes=self.axes).real / counts.astype(np.float32)
        return np.maximum(power, 1e-3 * typical)
