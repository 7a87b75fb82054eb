"""The reliability check of the layers for photographs."""

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.edges import differenced
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, crop
from rocotorch.core.proximal import per_sample, totals
from rocotorch.noise import description
from rocotorch.pictures import overlays
from rocotorch.results.status import Status, first_met
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.selection import Selection

_STEEPER = 1.55  # times the input's steepness: 19 in 20 answers that gain 3 dB reach this
_NOISE_MARGIN = 1.2  # times the noise's variance, which the misfit of a right answer stays under
_DOUBTFUL = 0.15  # of the change: with this much excess misfit, half of the way is best
_NO_BLUR = 0.7  # of the kernel, in one tap


class Frame(Selection):
    """The one run, with a verdict on whether the photograph has gained from it."""

    def status(self, answer: Iterate) -> np.ndarray:
        return of_frame(answer)

    def trust(self, answer: Iterate) -> Tensor | None:
        return (
            None if answer.source.kernel is not None else per_sample(trust(answer), answer.signal)
        )


@torch.no_grad()
def of_frame(answer: Iterate) -> np.ndarray:
    """The `Status` of each photograph. A right kernel makes its slopes fewer and steeper."""
    y, seen, _ = answer.data
    before, after = (_steepness(x, seen) for x in (y, crop(answer.signal, answer.form.geometry)))
    aside, frames = answer.source.passthrough or (seen == 0, y)
    tests = {
        Status.INTERLACED: aside.flatten(1).all(1) & overlays.is_interlaced(frames),
        Status.NO_SIGNAL: before <= 0,
        Status.SHARP: answer.kernel.flatten(1).amax(1) > _NO_BLUR,
        Status.WEAK_BLUR: ~(after > _STEEPER * before) | (trust(answer) < 0.5),
    }
    return first_met(tests)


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
    return totals(slopes.square()) / totals(slopes.abs()).clamp_min(1e-6)
