"""What lies under a `(C, N)` fluorescence trace: drift, ripple and dips; and its noise."""

import numpy as np
from scipy import fft, ndimage

_BLOCKS_PER_WINDOW, _WINDOWS = 4, 30  # the drift follows 30 kernel windows, so firing is not drift
_PERCENTILE = 25  # of the blocks' means; from 5 to 30 scores alike
_RIPPLE_POWER = 30  # times that of nearby frequencies, which noise reaches once in 10⁹
_MOST_RIPPLES = 3  # more lines than this are the harmonics of regular firing
_BLOCKS = (1, 2, 4)  # samples; longer ones take steady firing for noise
_DIP_SIGMAS = 4  # at 2, ordinary drift counts as dips, and small events on it are lost


def filled(y: np.ndarray) -> np.ndarray:
    """With straight lines across the gaps."""
    rows, index = np.array(y, np.float64), np.arange(y.shape[1])
    for row, known in zip(rows, ~np.isnan(rows), strict=True):
        if not known.all():
            row[:] = np.interp(index, index[known], row[known]) if known.any() else 0
    return rows


def _block_means(y: np.ndarray, size: int) -> np.ndarray:
    return y[:, : y.shape[1] // size * size].reshape(len(y), -1, size).mean(2)


def drift(y: np.ndarray, taps: int, constant: bool) -> np.ndarray:
    """A running low percentile."""
    size = max(taps // _BLOCKS_PER_WINDOW, 1)
    means, span = _block_means(y, size), _BLOCKS_PER_WINDOW * _WINDOWS
    if constant or means.shape[1] < span // 2:
        return np.percentile(means, _PERCENTILE, axis=1, keepdims=True) + np.zeros_like(y)
    low = [ndimage.percentile_filter(row, _PERCENTILE, min(span, len(row))) for row in means]
    smooth = ndimage.uniform_filter1d(low, span // 2, mode="nearest")
    centres = size * (np.arange(means.shape[1]) + 0.5)
    return np.array([np.interp(np.arange(y.shape[1]), centres, row) for row in smooth])


def ripple(y: np.ndarray, taps: int) -> np.ndarray:
    """A few narrow lines of the spectrum, as from the mains, a heartbeat or breathing."""
    spectrum, band = fft.rfft(y), 64  # bins, over which the spectrum is otherwise level
    power = np.abs(spectrum) ** 2
    padded = np.pad(power, [(0, 0), (0, -power.shape[1] % band)], "symmetric")
    usual = np.median(padded.reshape(len(y), -1, band), 2).repeat(band, 1)[:, : power.shape[1]]
    lines = power > _RIPPLE_POWER * usual
    lines[:, : max(y.shape[1] // taps, band)] = False  # there, events make the spectrum steep
    lines = ndimage.maximum_filter1d(lines, 9)
    lines &= (np.diff(lines, prepend=False).sum(1) <= 2 * _MOST_RIPPLES)[:, None]
    return fft.irfft(spectrum * lines, y.shape[1]) if lines.any() else np.zeros_like(y)


def dips(above_drift: np.ndarray, taps: int, noise: float) -> np.ndarray:
    """How far the trace sinks below its drift, as where too much neuropil was subtracted."""
    size = max(taps // 10, 1)
    smooth = ndimage.uniform_filter1d(above_drift, size)
    deep = smooth < -_DIP_SIGMAS * noise
    # Without its flanks, a dip's recovery would look like a rise.
    return np.minimum(smooth, 0) * ndimage.binary_propagation(deep, [[1, 1, 1]], smooth < 0)


def noise_level(y: np.ndarray, decay: float) -> float:
    """The deviation of the white noise that would hide events as well as the trace's noise does.

    It is read off falls that are faster than the decay, since events only add rises. Block means
    show the noise that earlier software has smoothed.
    """
    levels = [0.0]
    for size in _BLOCKS:
        if size == 1 or (size <= decay / 2 and y.shape[1] > 50 * size):
            means, kept = _block_means(y, size), np.exp(-size / decay)
            rises = (means[:, 1:] - kept * means[:, :-1]).ravel()
            low, middle = np.percentile(rises, [16, 50]) if len(rises) else (0, 0)
            levels.append((middle - low) * np.sqrt(size / (1 + kept**2)))
    return max(levels)
