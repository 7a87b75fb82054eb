"""Whether to trust a deblurred page or photograph, from evidence that needs no truth."""

import numpy as np
import torch
from torch import Tensor

from rocotorch.applications.text.background import local_mean
from rocotorch.core.edges import differenced
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, crop
from rocotorch.core.proximal import per_sample
from rocotorch.noise import description
from rocotorch.pictures import overlays
from rocotorch.results.status import Status
from rocotorch.unrolled.iterate import Iterate

# These were set on training digits, block codes and photographs.
_LEGIBLE = 0.05  # of the ink's height: digits with a larger error seldom pass 27 dB
_FAINTEST = 4  # deviations of the noise; the peaks of a blank page stay below this
_GREYEST = 1.7  # grey samples for each one of ink; the smallest legible print has 1.5
_MOST_SHADED = 0.04  # of the ink. Strokes have thin grey edges, and a photograph wide grey areas
_GREY, _WIDE = (0.1, 0.8), 0.9  # of the ink's height; and of a sample's neighbours
_STEEPER = 1.55  # times the input's steepness: 19 in 20 answers that gain 3 dB reach this
_NOISE_MARGIN = 1.2  # times the noise's variance, which the misfit of a right answer stays under
_DOUBTFUL = 0.15  # of the change: with this much excess misfit, half of the way is best
_NO_BLUR = 0.7  # of the kernel, in one tap


@torch.no_grad()
def of_ink(answer: Iterate) -> np.ndarray:
    """The `Status` of each page: is there ink, is it on a plain ground, and is its error small?"""
    values = _inkiness(answer.rescaled())
    grey = ((values > _GREY[0]) & (values < _GREY[1])).to(values.dtype)
    shaded = _total(local_mean(local_mean(grey)) > _WIDE) / _total(values).clamp_min(1e-6)
    highest = local_mean(answer.data.y).flatten(1).abs().amax(1)
    blank = highest <= _FAINTEST * answer.noise / 3 ** (answer.form.geometry.ndim / 2) + 1e-5
    tests = {
        Status.NO_SIGNAL: blank,
        Status.NOT_INK: (shaded > _MOST_SHADED) | (_greyness(values) > _GREYEST),
        Status.AMBIGUOUS: ~(ink_error(answer) <= _LEGIBLE),
    }
    return _first(tests)


@torch.no_grad()
def of_frame(answer: Iterate) -> np.ndarray:
    """The `Status` of each photograph. A right kernel makes its slopes fewer and steeper."""
    y, seen, _ = answer.data
    before, after = (_steepness(x, seen) for x in (y, crop(answer.signal, answer.form.geometry)))
    aside, frames = answer.source.set_aside or (seen == 0, y)
    tests = {
        Status.INTERLACED: aside.flatten(1).all(1) & overlays.is_interlaced(frames),
        Status.NO_SIGNAL: before <= 0,
        Status.SHARP: answer.kernel.flatten(1).amax(1) > _NO_BLUR,
        Status.WEAK_BLUR: ~(after > _STEEPER * before) | (trust(answer) < 0.5),
    }
    return _first(tests)


def trust(answer: Iterate) -> Tensor:
    """`(B,)`: how far to go from a photograph toward its answer, from 0 to 1.

    Under the right kernel the misfit is noise. Any excess is set against the answer's change.
    """
    y, seen, _ = answer.data
    misfit = description.variance(answer.residual(), seen)
    change = description.variance(seen * (crop(answer.signal, answer.form.geometry) - y), seen)
    excess = (misfit - _NOISE_MARGIN * answer.noise.square()).relu()
    return 1 / (1 + (excess / (_DOUBTFUL * change.clamp_min(1e-8))).square())


def _steepness(picture: Tensor, seen: Tensor) -> Tensor:
    """`(B,)`: the mean size of the slopes, with each weighted by its size."""
    slopes = differenced(Observation(picture, seen, seen.new_zeros(())), Geometry((1, 1))).y
    return _total(slopes.square()) / _total(slopes.abs()).clamp_min(1e-6)


def ink_error(state: Iterate) -> Tensor:
    """`(B,)`: the error to expect, as a share of the ink's height.

    Samples that are plainly ground or ink are exact. The rest carry the misfit, as the kernel
    amplifies it; a wrong kernel leaves more of both.
    """
    state = state.rescaled()
    misfit = description.variance(state.residual(), state.data.seen).maximum(state.noise.square())
    energy = state.kernel.flatten(1).square().sum(1) * state.scale.square()
    beyond_noise = misfit.sqrt() / state.noise.clamp_min(1e-4)  # that part does not average out
    return (misfit / energy * _greyness(_inkiness(state)) * beyond_noise.clamp_min(1)).sqrt()


def _inkiness(state: Iterate) -> Tensor:
    """The signal from 0 for ground to 1 for ink, and zero where y was not seen."""
    values = crop(state.signal, state.form.geometry) / per_sample(state.scale, state.signal)
    return state.data.seen * values.clamp(0, 1)


def _greyness(values: Tensor) -> Tensor:
    return _total(4 * values * (1 - values)) / _total(values).clamp_min(1e-6)


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)


def _first(tests: dict[Status, Tensor]) -> np.ndarray:
    """For each sample, the first status whose test it meets; or else `OK`."""
    return np.select([met.cpu().numpy() for met in tests.values()], list(tests), Status.OK)  # type: ignore[call-overload]
