"""The prior of `preset="digits"`: each pixel is background, full ink, or grey."""

from typing import Any

from rocotorch.core.convolution import local_mean
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.blocks import Scalars, check_one_kernel, full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Prior

# The first six give two log odds. A value counts in units of the layer's threshold, and its
# neighbourhood as the mean ink around it.
PRIOR_SCALARS = {
    "background_odds": 8.0,  # of background against a stroke, for a zero among zeros
    "background_by_value": 1.4,  # how fast they fall with the value
    "background_by_neighbours": 21.0,  # and with the neighbourhood
    "ink_odds": 4.0,  # of full ink against grey, for a one among ones
    "ink_by_value": 1.5,
    "ink_by_neighbours": 10.0,
    "grey_smoothing": 1.2,  # how far grey moves toward its neighbours, per unit of threshold
    "grey_gain": 1.0,  # the factor on that neighbourhood
    "level_by_grey": 0.2,  # the weight of dark grey, beside full ink, in the ink's new level
    "level_growth": 0.1,  # how far that level is raised, per unit of threshold
}
MOST_GREY = 1.2  # times the ink's level, which may still be too low


class DigitPrior(Prior):
    """The shrinkage of `preset="digits"`: each value's posterior mean under three states.

    The states are background, full ink and grey. Their odds follow from the value and from the ink
    around it. The prior also updates the ink's level, `Iterate.scale`.

    Args:
        learn: Train its ten scalars.
        scalars: Values to use in place of the defaults, by name. The manual lists them.

    Example:
        >>> import rocotorch as rt, torch
        >>> rt.ROCO((5, 5), preset="digits", shrinkage=DigitPrior())(torch.rand(1, 1, 9, 9)).shape
        torch.Size([1, 1, 9, 9])
    """

    def __init__(self, learn: bool = False, scalars: dict[str, float] | None = None) -> None:
        super().__init__()
        self.config = {"learn": learn, "scalars": scalars}
        self.scalars = Scalars(PRIOR_SCALARS, scalars, learn)

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this shrinkage."""
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with its signal drawn toward the background and the ink."""
        with full_precision(state.signal):
            return self._denoised(state, self.scalars(state.signal))

    def _denoised(self, state: Iterate, c: dict[str, Any]) -> Iterate:
        level = per_sample(state.scale, state.signal)
        x, t = state.signal / level, per_sample(state.threshold, level) / level
        nearby = local_mean(x.clamp(0, 1))

        stroke = c["background_by_neighbours"] * nearby - c["background_odds"]
        stroke = stroke.addcmul(x, c["background_by_value"] / t).sigmoid()
        ink = c["ink_by_neighbours"] * (nearby - 1) + c["ink_odds"]
        ink = ink.addcmul(x - 1, c["ink_by_value"] / t).sigmoid()
        grey = x.lerp(c["grey_gain"] * nearby, (c["grey_smoothing"] * t).tanh())
        grey = grey.clamp(0.0, MOST_GREY)
        mean = stroke * grey.addcmul(ink, 1 - grey)

        axes = tuple(range(1, x.ndim))
        weight = ink + c["level_by_grey"] * mean.square().square()
        change = ((weight * x).sum(axes) + 1e-3) / (weight.sum(axes) + 1e-3)  # one, if blank
        scale = state.scale * change.clamp(0.5, 2.0) + c["level_growth"] * state.threshold
        return state._replace(signal=level * mean, scale=scale)
