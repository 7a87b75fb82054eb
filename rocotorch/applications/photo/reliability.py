"""The reliability check of the layers for photographs."""

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.edges import differenced
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, crop
from rocotorch.core.proximal import totals
from rocotorch.pictures import blending, frames, reliability
from rocotorch.results.status import Status, first_met
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.selection import Selection

_STEEPER = 1.55  # times the input's steepness: 19 in 20 answers that gain 3 dB reach this
_SOFTEST_PHOTO = 0.67  # `edge_softness`; nine in ten answers under a short blur stay below this


class Frame(Selection):
    """The only run, with a check of whether the photograph has gained from it."""

    @torch.no_grad()
    def status(self, answer: Iterate) -> np.ndarray:
        y, observed, _ = answer.data
        signal = crop(answer.signal, answer.form.geometry)
        before, after = (_steepness(x, observed) for x in (y, signal))
        tests = {
            Status.INTERLACED: frames.were_interlaced(answer),
            Status.NO_SIGNAL: before <= 0,
            Status.SHARP: reliability.is_impulse(answer.kernel),
            Status.WEAK_BLUR: ~(after > _STEEPER * before),  # a right kernel steepens the edges
        }
        return reliability.of_answers(answer, self.trust(answer), first_met(tests), _SOFTEST_PHOTO)

    def trust(self, answer: Iterate) -> Tensor:
        return blending.weights_of(answer)


def _steepness(picture: Tensor, observed: Tensor) -> Tensor:
    """`(B,)`: the mean size of the gradients, with each weighted by its size."""
    gradients = differenced(
        Observation(picture, observed, observed.new_zeros(())), Geometry((1, 1))
    ).y
    return totals(gradients.square()) / totals(gradients.abs()).clamp_min(1e-6)
