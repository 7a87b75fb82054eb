"""Telling outliers from events: a sample is suspected, and the fit without it decides."""

import math

import numpy as np

from rocotorch.cpu.atoms import typical_peak
from rocotorch.solver import screening
from rocotorch.solver.solution import Solution

# By the number of axes. Real events seldom reach these, and lower or blunter glitches do little.
_HEIGHT = {1: 2.5, 2: 1.5, 3: 1.5}  # times the typical peak
_SHARPNESS = {1: 2.5, 2: 4, 3: 4}  # the peak of a narrow star reaches 3
# A real event's peak is predicted from its flanks to within these; a narrow star's only roughly.
_SIGMAS, _MODEL_ERROR = 6, {1: 0.5, 2: 3, 3: 3}


def suspects(y: np.ndarray) -> np.ndarray:
    """The samples of `(C, *space)` data that are both high and sharp."""
    sample = np.sort(y.ravel()[:: y.size // 2**16 + 1]).astype(np.float64)
    sample = sample[sample == sample]
    heights = np.sort(np.abs(sample - sample[len(sample) // 2])) if len(sample) else sample
    usual = typical_peak(heights[: -(len(heights) // 100 + 1)])
    return screening.glitches(y, _HEIGHT[y.ndim - 1] * usual, _SHARPNESS[y.ndim - 1])


def confirmed(y: np.ndarray, suspected: np.ndarray, without: Solution) -> np.ndarray:
    """The suspects that the fit `without` them does not predict."""
    fit = without.reconstruction[suspected]
    light = fit - np.broadcast_to(without.baseline, y.shape)[suspected]
    found = np.zeros(y.shape, bool)
    found[suspected] = np.abs(y[suspected] - fit) > _SIGMAS * without.noise + _MODEL_ERROR[
        y.ndim - 1
    ] * np.abs(light)
    return found


def description_length(y: np.ndarray, solution: Solution, precision: float) -> float:
    """Twice the nats that encode all of y, where an outlier costs as much as an atom."""
    unit = float(np.nanmax(np.abs(y - solution.baseline))) or 1.0
    misfit = (y - solution.reconstruction) / unit
    apart = np.broadcast_to(solution.outliers, y.shape)
    variance = max(float(np.nanmean(np.square(misfit[~apart]))), (10 * precision) ** 2)
    heights = np.r_[solution.signal[solution.signal != 0] / unit, misfit[apart]]
    place = 2 * math.log(math.e * y.size / max(len(heights), 1))
    return float(y.size * math.log(variance) + np.sum(place + np.log1p(heights**2 / variance)))
