"""Estimating what lies under a `(C, N)` trace: drift, steps, hum and dips."""

import numpy as np
from scipy import fft, ndimage

from rocotorch.noise.sampling import middle

# The drift follows 30 kernel windows, so firing is not drift.
_BLOCKS_PER_WINDOW, _DRIFT_WINDOWS = 4, 30
_PERCENTILE = 25  # of the blocks' means; from 5 to 30 scores alike
_HUM_POWER = 30  # times that of nearby frequencies, which noise reaches once in 10⁹
_MOST_LINES = 3  # more lines of one strength than this are the harmonics of regular firing
_BAND_BINS = 64  # bins, over which a spectrum is level but for hum
_HUM_WINDOWS = 20  # kernel windows, over which hum keeps its strength and phase
_QUIET_FRACTION = 0.75  # fraction of a trace: the fraction that is taken to lie between its events
# Kernel windows that a step outlasts; and times the typical change.
_STEP_WINDOWS, _HIGH_STEP = 8, 5
_FEWEST_BACKGROUND_WINDOWS = 8  # kernel windows in the data, to tell a background from the events
_DIP_SIGMAS = 4  # at 2, ordinary drift counts as dips, and small events on it are lost


def filled(y: np.ndarray) -> np.ndarray:
    """The trace with straight lines drawn across its gaps."""
    rows, index = np.array(y, np.float64), np.arange(y.shape[1])
    for row, known in zip(rows, ~np.isnan(rows), strict=True):
        if not known.all():
            row[:] = np.interp(index, index[known], row[known]) if known.any() else 0
    return rows


def block_means(y: np.ndarray, size: int) -> np.ndarray:
    """The mean of each whole block of `size` samples."""
    return y[:, : y.shape[1] // size * size].reshape(len(y), -1, size).mean(2)


def drift(y: np.ndarray, taps: int, constant: bool) -> np.ndarray:
    """The slow baseline under positive events, which is a running low percentile."""
    size = max(taps // _BLOCKS_PER_WINDOW, 1)
    means, span = block_means(y, size), _BLOCKS_PER_WINDOW * _DRIFT_WINDOWS
    if constant or means.shape[1] < span // 2:
        return np.percentile(means, _PERCENTILE, axis=1, keepdims=True) + np.zeros_like(y)
    low = [ndimage.percentile_filter(row, _PERCENTILE, min(span, len(row))) for row in means]
    smooth = ndimage.uniform_filter1d(low, span // 2, mode="nearest")
    centres = size * (np.arange(means.shape[1]) + 0.5)
    return np.array([np.interp(np.arange(y.shape[1]), centres, row) for row in smooth])


def steps(y: np.ndarray, taps: int) -> np.ndarray:
    """The sudden, lasting changes of level, as where recordings were joined. None gives a zero."""
    size = max(taps // _BLOCKS_PER_WINDOW, 4)
    trace, span = filled(y), max(_STEP_WINDOWS * taps // size, 16)
    means = block_means(trace, size)
    if means.shape[1] < 6 * span:
        return np.zeros(())
    low = ndimage.percentile_filter(means, _PERCENTILE, (1, span), mode="reflect")
    changes, jumps = low[:, span:] - low[:, :-span], np.zeros(y.shape)
    for row, change, out in zip(trace, changes, jumps, strict=True):
        least = _HIGH_STEP * max(np.median(np.abs(change)), np.median(np.abs(np.diff(row))))
        for (part,) in ndimage.find_objects(ndimage.label(np.abs(change) > least)[0]):
            height = np.median(change[part])
            first = size * part.start
            near = row[first : size * (part.stop + span)]
            # Events rise abruptly too, but only at the step does the level change permanently.
            above = np.cumsum(near - np.percentile(near[: size * span // 4], 50) > height / 2)
            index = np.arange(1, len(near) + 1)
            at = (
                first
                + 1
                + int(np.argmax((0.75 * index - above) if height > 0 else above - index / 4))
            )
            sudden = np.median(row[at : at + 3]) - np.median(row[max(at - 3, 0) : at])
            if at < len(row) and sudden / height > 0.7:
                out[at:] += height
    return jumps if jumps.any() else np.zeros(())


def hum(y: np.ndarray, taps: int) -> np.ndarray:
    """The steady tones in a trace, as from the mains or breathing. None gives a scalar zero."""
    observed, length = ~np.isnan(y), y.shape[1]
    trace = y if observed.all() else filled(y)
    power = np.abs(fft.rfft(trace / (np.abs(trace).max() or 1))) ** 2
    first = max(length // taps, 8)  # below it, events and drift make the spectrum steep
    bands = power[:, first : first + (power.shape[1] - first) // _BAND_BINS * _BAND_BINS]
    bands = bands.reshape(len(y), -1, _BAND_BINS)
    typical = np.partition(bands, _BAND_BINS // 2)[..., _BAND_BINS // 2, None]
    strong = (bands * (bands > _HUM_POWER * typical)).reshape(len(y), -1)
    if not strong.any():
        return np.zeros(())
    tones, time, window = (
        np.zeros(y.shape),
        np.arange(length),
        max(_HUM_WINDOWS * taps, 4 * _BAND_BINS),
    )
    for row, spectrum, lines, known, out in zip(trace, power, strong, observed, tones, strict=True):
        peaks = np.flatnonzero(
            (lines > 0) & (lines == ndimage.maximum_filter1d(lines, _BAND_BINS // 4))
        )
        crowd = np.sort(np.r_[np.zeros(_MOST_LINES + 1), lines[peaks]])[-_MOST_LINES - 1]
        rest = known * (row - row.mean())
        for peak in first + peaks[lines[peaks] > 10 * crowd]:
            if spectrum[peak] < _HUM_POWER * np.median(spectrum[max(peak - 12, 1) : peak - 2]):
                continue  # it is the shoulder of a steep spectrum
            wave = np.exp(2j * np.pi * peak / length * time)
            # A rhythm of events gives a line too, but that is absent between the events.
            periods = 2 * length // max(min(peak, length - 2 * peak), 1)  # or beats with its alias
            local = _smoothed(rest / wave, periods) / _smoothed(rest / wave, window)
            if np.quantile(local.real[known], 0.25) < 0.5:
                continue
            quiet = known
            for _ in range(3):  # later rounds leave out the events, which have energy at the tone
                weight = _smoothed(1.0 * quiet, window) + 1e-3
                out += 2 * (wave * _smoothed(quiet * (rest - out) / wave, window) / weight).real
                sizes = ndimage.uniform_filter1d(np.abs(rest - out), max(taps // 4, 1))
                quiet = known & (sizes <= np.quantile(sizes[known], _QUIET_FRACTION))
    return tones if tones.any() else np.zeros(())


def _smoothed(values: np.ndarray, window: int) -> np.ndarray:
    for _ in range(2):
        values = ndimage.uniform_filter1d(values, window | 1, mode="constant")
    return values


def dips(above_drift: np.ndarray, taps: int, noise: float) -> np.ndarray:
    """How far the trace sinks below its drift, as where too much neuropil was subtracted."""
    size = max(taps // 10, 1)
    smooth = ndimage.uniform_filter1d(above_drift, size)
    deep = smooth < -_DIP_SIGMAS * noise
    # Without its flanks, a dip's recovery would look like a rise.
    return np.minimum(smooth, 0) * ndimage.binary_propagation(deep, [[1, 1, 1]], smooth < 0)


def has_background(y: np.ndarray, kernel_size: tuple[int, ...]) -> bool:
    """Whether `(…, *space)` data plainly lies on a level other than zero.

    Averaged over a kernel's window, its quietest parts then agree on that level. Between dense
    events they do not.
    """
    part = middle(
        y.reshape(-1, *y.shape[-len(kernel_size) :])[:4],
        round(2 ** (18 / len(kernel_size))),
        len(kernel_size),
    )
    if np.isnan(part).all() or part[0].size < _FEWEST_BACKGROUND_WINDOWS * np.prod(kernel_size):
        return False
    level = np.nanmedian(part)
    means = np.sign(level) * ndimage.uniform_filter(
        np.where(part == part, part, level).astype(float), (1, *kernel_size)
    )
    lowest, low = np.quantile(means, [0.02, 0.25])
    return bool(lowest > 3 * (low - lowest) and lowest > 1e-6 * np.abs(means).max())
