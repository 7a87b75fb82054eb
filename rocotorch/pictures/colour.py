"""Deblurring colour pictures: iterate on one mix of the channels, and filter the rest."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rocotorch.core import tangent
from rocotorch.core.edges import differenced
from rocotorch.core.fourier import power
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, extend
from rocotorch.core.proximal import nonzero, per_sample
from rocotorch.unrolled.domains import Values
from rocotorch.unrolled.iterate import Iterate

# A sharp picture's gradients have about this many times a blurred one's energy.
_SHARP_ENERGY_RATIO = 4
_CHROMA_DAMPING = 0.1  # the damping that a found kernel needs where it blurs, even without noise


def white(y: Tensor) -> Tensor:
    """The colour that makes `Grey` the mean of the channels."""
    return y.new_ones(())


def ink_colour(y: Tensor) -> Tensor:
    """The channels' main direction, by one power step from the strongest. One channel gives one."""
    rows = y.flatten(2)
    gram = rows @ rows.mT
    strongest = rows.square().sum(2, keepdim=True).argmax(1, keepdim=True)
    colour = gram.gather(2, strongest.expand(-1, y.shape[1], -1))
    top = colour.abs().amax(1, keepdim=True)
    colour = torch.where(top > 0, colour / nonzero(top), 1)
    colour = colour * colour.square().mean(1, keepdim=True).rsqrt()
    return colour.view(*y.shape[:2], *[1] * (y.ndim - 2))


@dataclass(frozen=True)
class Grey(Values):
    """How much of one colour each pixel has. The rest is deblurred at the end, by a linear filter.

    `colour` maps the data to a weight for each channel, with a mean square of one.
    """

    colour: Callable[[Tensor], Tensor] = white
    refills: int = 2  # rounds of that filter; the later ones fill in what is unobserved

    def enter(self, data: Observation, geometry: Geometry) -> Observation:
        if data.y.shape[1] == 1:
            return data
        observed = data.seen.amin(1, keepdim=True)
        return data._replace(y=observed * self.amount(data.y), seen=observed)

    def amount(self, y: Tensor) -> Tensor:
        """`(B, 1, *space)`: the amount of the colour. It is NaN where any channel is."""
        if y.shape[1] == 1:
            return y
        missing = y.isnan()
        y = y.masked_fill(missing, 0)  # a product with NaN would make every gradient NaN
        amount = (y * self.colour(y)).mean(1, keepdim=True)
        return amount.masked_fill(missing.any(1, keepdim=True), torch.nan)

    def leave(self, answer: Iterate) -> Iterate:
        data = answer.source.data
        if data.y.shape[1] == 1:
            return answer
        colour, observed = self.colour(data.y), data.seen.amin(1, keepdim=True)
        chroma = data._replace(y=observed * (data.y - colour * self.amount(data.y)), seen=observed)
        signal = colour * answer.signal + _deblurred(chroma, answer, self.refills)
        return answer._replace(signal=signal, data=data)


@dataclass(frozen=True)
class NoiseInGrey:
    """An estimator of the noise, applied to what a `Grey` domain leaves of the data."""

    grey: Grey
    estimate: Callable[[Tensor], Tensor]

    def __call__(self, y: Tensor) -> Tensor:
        return self.estimate(self.grey.amount(y))


def _deblurred(chroma: Observation, answer: Iterate, refills: int) -> Tensor:
    """The Wiener filter's answer, for a picture whose gradients are white noise."""
    fourier, geometry = answer.fourier, answer.form.geometry
    gradients = differenced(chroma, geometry).y.flatten(1).square().mean(1)
    variance = answer.source.noise.square()
    rarity = variance / (
        _SHARP_ENERGY_RATIO * (gradients - 2 * variance).relu() + variance
    ).clamp_min(1e-12)
    response = fourier.response(answer.kernel)
    gain = power(response)
    blurred = _CHROMA_DAMPING * (1 - gain).relu()
    damping = (per_sample(rarity, gain) + blurred) * fourier.roughness(gain)
    spectrum = fourier.forward(extend(chroma.y, geometry, mode="replicate"))
    inverse = 1 / (gain + damping + 1e-6)
    for _ in range(refills):
        misfit = tangent.misfit_spectrum(spectrum * response, chroma, fourier)
        step = misfit * response.conj() - spectrum * damping
        spectrum = spectrum + step * inverse
    return fourier.inverse(spectrum)
