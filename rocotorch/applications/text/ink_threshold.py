"""The prior of `preset="text"`: most samples are background, and most of the rest are full ink."""

from typing import Any

import torch
from torch import Tensor

from rocotorch.applications.text import schedules
from rocotorch.core.convolution import local_mean
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.blocks import check_one_kernel, full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Prior

_CEILING = 1.2  # of the ink's level, which may still be too low
_USUAL_GREYNESS = 1 / 6  # a digit's
_LEAST_GREYNESS = 0.003  # so that a picture that was taken for a bar code can turn grey again
_LITTLE_INK = 1e-3  # samples; it keeps the ratios of a blank page finite


class InkThreshold(Prior):
    """The shrinkage of `preset="text"`: each value's mean, if it is background, full ink or grey.

    The odds of the three follow from the value, in units of the threshold, and from the ink around
    it. It also updates the ink's level, `Iterate.scale`, and says how sure it is of each value.

    Args:
        learn: Train its ten scalars.

    Example:
        >>> import rocotorch as rt
        >>> rt.ROCO((5, 5), preset="text", shrinkage=InkThreshold())(torch.rand(1, 1, 9, 9)).shape
        torch.Size([1, 1, 9, 9])
    """

    def __init__(self, learn: bool = False) -> None:
        super().__init__()
        self.config, self.gains = {"learn": learn}, schedules.Schedule(schedules.THRESHOLD, learn)

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this shrinkage."""
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with its signal drawn toward the two levels."""
        with full_precision(state.signal):
            return self._advance(state.rescaled(), self.gains.at(state))

    def _advance(self, state: Iterate, scalars: dict[str, Any]) -> Iterate:
        level = per_sample(state.scale, state.signal)
        values, doubt = state.signal / level, per_sample(state.threshold, level) / level
        nearby = local_mean(values.clamp(0, 1))
        background = (
            scalars["background"]
            - scalars["background_by_neighbours"] * nearby
            - scalars["background_by_height"] / doubt * values
        )
        ink = (
            scalars["ink"]
            + scalars["ink_by_neighbours"] * (nearby - 1)
            + scalars["ink_by_height"] / doubt * (values - 1)
        )
        typical = (_greyness(state.previous.signal / level) + _LEAST_GREYNESS) / _USUAL_GREYNESS
        odds = torch.stack(
            [background, ink, (scalars["two_levels"] * typical.log()).expand_as(ink)]
        )
        _, is_ink, is_grey = odds.softmax(0).unbind(0)
        grey = values + (nearby - values) * (scalars["grey_smoothing"] * doubt).tanh()
        cleaned = is_ink + is_grey * grey.clamp(0.0, _CEILING)

        weight = is_ink + scalars["level_by_grey"] * cleaned.square().square()
        change = (
            (_total(weight * values) + _LITTLE_INK) / (_total(weight) + _LITTLE_INK)
        ).flatten()
        scale = state.scale * change.clamp(0.5, 2.0) * scalars["level_growth"] ** 0.1
        return state._replace(signal=level * cleaned, scale=scale, certainty=1 - is_grey)


def _greyness(values: Tensor) -> Tensor:
    """How far the ink lies below its full level, on average. It is zero for two levels."""
    values = values.clamp(0, 1)
    return (_total(values * (1 - values)) + _LITTLE_INK) / (_total(values) + _LITTLE_INK)


def _total(values: Tensor) -> Tensor:
    return values.sum(tuple(range(1, values.ndim)), keepdim=True)
