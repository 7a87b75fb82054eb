"""What can be read off a picture before deblurring it: its levels, its noise and any rim."""

import numpy as np

from rocotorch.solver.options import Options

_WIDEST_RIM, _LINES_COMPARED = 4, 24
_RIM_STEP = 8  # times the usual step between lines


def _sample(y: np.ndarray) -> np.ndarray:
    """Enough of the known values for a statistic."""
    values = y.flat[:: y.size // 2**18 | 1].astype(np.float64)
    return values[~np.isnan(values)] if np.isfinite(values).any() else np.zeros(1)


def level_and_contrast(y: np.ndarray) -> tuple[float, float]:
    """Five standard deviations: about the range from black to white in a photograph."""
    values = _sample(y)
    return float(values.mean()), 5 * float(values.std()) or 1.0


def noise_level(y: np.ndarray, options: Options) -> float:
    """As given; or from the smaller second differences, which blurred data all but lacks."""
    if options.noise != "auto":
        return options.noise
    middle = y[(slice(3), *[slice(max(n // 2 - 512, 0), n // 2 + 512) for n in y.shape[1:]])]
    for axis in range(1, y.ndim):
        if middle.shape[axis] > 2:
            middle = np.diff(middle, 2, axis) / 6**0.5
    sizes = np.sort(np.abs(_sample(middle)))
    return float(sizes[: len(sizes) * 3 // 4 + 1].mean()) / 0.515


def without_rim(y: np.ndarray) -> np.ndarray:
    """`(C, *space)` data with a thin, sharp border marked missing. No blur made it, so it rings."""
    masked = y
    for axis in range(1, y.ndim):
        for direction in (1, -1) if y.shape[axis] > 4 * _LINES_COMPARED else ():
            lines = np.moveaxis(y, axis, 0)[::direction][:_LINES_COMPARED]
            steps = np.median(np.abs(np.diff(lines, axis=0)).reshape(len(lines) - 1, -1), axis=1)
            sharp = np.flatnonzero(steps[:_WIDEST_RIM] > _RIM_STEP * steps[_WIDEST_RIM:].max())
            if len(sharp):
                masked = y.copy() if masked is y else masked
                np.moveaxis(masked, axis, 0)[::direction][: sharp[-1] + 2] = np.nan
    return masked
