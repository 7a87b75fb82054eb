"""Screening sparse `(C, *space)` data for what is neither an event nor noise.

Some artefacts are certain. The rest is only suspected, since events can look the same, and the
solver settles that by fitting the data both ways.
"""

from typing import NamedTuple

import numpy as np

from rocotorch.core.operators import Geometry
from rocotorch.noise import defects, trends
from rocotorch.noise.level import typical_height
from rocotorch.noise.sampling import subsample

# By the number of axes. Real events seldom reach these, and lower or blunter glitches do little.
_HEIGHT = {1: 2.5, 2: 1.5, 3: 1.5}  # times the typical peak
_SHARPNESS = {1: 2.5, 2: 4, 3: 4}  # the peak of a narrow star reaches 3
_LEAST_INTERIOR = 8  # kernels; around a smaller interior, a constant border is just empty signal
LEAST_TRACE = 500  # samples; in fewer, hum, steps and clutter cannot be told from chance


class Artefacts(NamedTuple):
    """What was found in the data, and is to be taken out before a fit."""

    missing: np.ndarray  # true at margins, blanked stretches and clipped samples
    outliers: np.ndarray  # true at glitches, flashes, hot lines and bursts
    background: np.ndarray  # hum and steps; or a scalar zero

    def removed_from(self, y: np.ndarray) -> np.ndarray:
        """The data less the background, with NaN at the missing samples and the outliers."""
        left_out = self.missing | self.outliers
        y = y - self.background if self.background.ndim else y
        return np.where(left_out, np.nan, y) if left_out.any() else y


def screen(y: np.ndarray, geometry: Geometry, has_baseline: bool) -> tuple[Artefacts, Artefacts]:
    """Find the artefacts. Returns the certain ones, and then those together with the suspected."""
    missing, overflow = np.zeros(y.shape, bool), defects.wrapped(y)
    y = y - overflow if overflow.ndim else y
    if not geometry.circular:
        margins = defects.margins(y)
        if _LEAST_INTERIOR * geometry.taps <= np.count_nonzero(~margins) < y.size:
            missing = margins
    is_trace = geometry.ndim == 1 and y.shape[1] >= LEAST_TRACE
    if is_trace:
        missing |= defects.blanked(y, geometry.taps)
    missing |= defects.clipped(np.where(missing, np.nan, y) if missing.any() else y, True)
    plain = Artefacts(missing, defects.lines(y, geometry.kernel_size), np.zeros(()))

    usable, background = plain.removed_from(y), plain.background
    suspects = plain.outliers | _glitches(usable)
    if is_trace and has_baseline:
        suspects |= defects.flashes(usable, geometry.taps)
        background = trends.steps(np.where(suspects, np.nan, usable), geometry.taps)
    if is_trace:
        background = background + trends.hum(usable - background, geometry.taps)
    return plain._replace(background=overflow), Artefacts(missing, suspects, background + overflow)


def _glitches(y: np.ndarray) -> np.ndarray:
    """The samples that are both high and sharp."""
    sample = np.sort(subsample(y.ravel())).astype(np.float64)
    sample = sample[sample == sample]
    heights = np.sort(np.abs(sample - sample[len(sample) // 2])) if len(sample) else sample
    heights = heights[: -(len(heights) // 100 + 1)]  # without the glitches themselves
    typical = typical_height(heights)
    return defects.glitches(y, _HEIGHT[y.ndim - 1] * typical, _SHARPNESS[y.ndim - 1])
