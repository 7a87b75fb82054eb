"""Blending an answer back toward its input wherever it fits the data poorly.

Under the right kernel and prior, the residual is white noise. Whatever exceeds that is model error,
which is weighed against how much the answer changed the picture. Every picture network and route
uses this one rule. It is differentiable, and can be exported.
"""

import torch
from torch import Tensor

from rocotorch.core.fourier import Fourier
from rocotorch.core.operators import Geometry, crop, extend
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.iterate import Iterate

_NEIGHBOURHOOD_SIGMA = 12.0  # pixels: a few letters, which are enough for a steady variance
_LARGEST_BY_MATRIX = 64  # pixels a side; up to here a matrix product is faster than the FFT
_NOISE_MARGIN = 1.2  # times the noise's variance, which the misfit of a right answer stays under
_WHOLE_PICTURE = 0.2  # the weight of the mean change, which steadies the ratio in blank regions
# Model error, as a fraction of the change's mean square: up to the first it is ignored, and at the
# second the answer has a weight of about one half.
Tolerance = tuple[float, float]
_PHOTO_TOLERANCE: Tolerance = 0.01, 0.15  # the best on Berkeley training crops
# Times the input's density of gradients. On training photographs and rendered print, nearly all
# answers that gain stay below this, and those that ring reach one.
_SPARSER = 0.9
_ADDED_VARIATION = 0.25  # fraction of the input's, which a ringing answer may still add


def weights(
    change: Tensor,
    residual: Tensor,
    observed: Tensor,
    noise: Tensor,
    tolerance: Tolerance = _PHOTO_TOLERANCE,
) -> Tensor:
    """`(B, 1, *space)`: the weight of the answer against the input, from 0 to 1.

    `change` is the answer minus the input, and `residual` the input minus the fit. Both are
    `(B, C, *space)`, and zero where not `observed`. `noise` is `(B,)`.
    """
    axes = range(2, residual.ndim)
    # White noise adds nothing to the product of neighbours, however wrong its estimate is.
    covariance = residual * sum(residual.roll(1, axis) for axis in axes) / len(axes)
    excess = residual.square() - _NOISE_MARGIN * per_sample(noise, residual).square() * observed
    parts = [part.mean(1, keepdim=True) for part in (covariance, excess, change.square())]
    covariance, excess, changed = _local_means(torch.cat(parts, 1)).relu().split(1, 1)
    changed = changed + _WHOLE_PICTURE * parts[2].mean(tuple(axes), keepdim=True)
    ignored, half = tolerance
    error = (covariance.maximum(excess) / changed.clamp_min(1e-8) - ignored).relu()
    return 1 / (1 + (error / half).square())


def weights_of(answer: Iterate) -> Tensor:
    """`weights` for a network's answer."""
    y, observed, _ = answer.data
    change = observed * (crop(answer.rescaled().signal, answer.form.geometry) - y)
    return weights(change, answer.residual(), observed, answer.noise)


def ringing_weight(before: Tensor, after: Tensor, observed: Tensor) -> Tensor:
    """`(B,)`: the weight of a linear filter's answer, which can ring and yet fit the data.

    A right kernel makes the gradients sparser. If they are not, the weight limits how much total
    variation the answer may add. The arguments are `(B, C, *space)`.
    """
    (old_variation, old_density), (variation, density) = (
        _variation_and_density(picture, observed) for picture in (before, after)
    )
    doubt = ((density / old_density - _SPARSER) / (1 - _SPARSER)).clamp(0, 1)
    return 1 / (1 + doubt * (variation / old_variation - 1).relu() / _ADDED_VARIATION)


def _variation_and_density(picture: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The mean size of the observed gradients, and that over their root mean square."""
    grey, observed, axes = picture.mean(1), observed.amin(1), range(1, picture.ndim - 1)
    gradients = [observed * observed.roll(1, axis) * (grey - grey.roll(1, axis)) for axis in axes]
    sizes = (torch.stack(gradients).square().sum(0) + 1e-12).sqrt().flatten(1)
    return sizes.mean(1), sizes.mean(1) / sizes.square().mean(1).sqrt()


def _local_means(values: Tensor) -> Tensor:
    """Gaussian sums over the space of `(B, C, *space)` values."""
    space = values.shape[2:]
    if not all(isinstance(n, int) and n <= _LARGEST_BY_MATRIX for n in space):
        return _smoothed(values, len(space))
    for n in space:  # the same filter, one axis at a time
        identity = torch.eye(n, dtype=values.dtype, device=values.device)
        values = values.movedim(2, -1) @ _smoothed(identity, 1)
    return values


def _smoothed(values: Tensor, ndim: int) -> Tensor:
    """The Gaussian filter over the last `ndim` axes, padded so that it hardly wraps around."""
    margin = Geometry((2 * int(_NEIGHBOURHOOD_SIGMA) + 1,) * ndim)
    padded = extend(values, margin)
    return crop(Fourier.around(padded, margin).smoothed(padded, _NEIGHBOURHOOD_SIGMA), margin)
