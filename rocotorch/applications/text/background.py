"""The plain background that ink lies on: its level, which uneven lighting may bend, and its noise.

Both are read where the picture is flat. Data is `(B, C, *space)`, with NaN where missing.
"""

import itertools

import torch
from torch import Tensor

from rocotorch.core import window
from rocotorch.core.convolution import local_mean
from rocotorch.core.proximal import per_sample
from rocotorch.noise.level import from_curvature, peak, quantile

# Noise alone stays under 4 times the flattest sixteenth's variance.
_FLATTEST_DIVISOR, _FLAT_VARIANCE_RATIO = 16, 4
# Fraction of y's deviation; the gaps between blurred lines are no flatter than this.
_NEARLY_FLAT = 0.05
# Median distances, or three deviations; flat ink lies further from the background.
_INLIER_DISTANCE = 4.5
# A fraction of the polynomial, which then follows a vignette and a shadow across a page.
_POLYNOMIAL_DEGREE = 4
# Pixels for each degree of the polynomial; faster variation could be blurred ink.
_PIXELS_PER_DEGREE = 20
_FITTING_ROUNDS = 3  # of choosing the background's samples and fitting them
# A smaller bend than these fractions of the noise and of y's deviation is chance.
_LEAST_UNEVENNESS = 0.5, 0.02
# Fraction of y's standard deviation; real lighting is fitted far better than this.
_UNEXPLAINED = 0.05
_RIM_WIDTH = 8  # samples; a code's quiet zone is wider
_MEDIAN_TO_SIGMA = 1.5  # turns a median magnitude into a deviation
# Fraction of the peak; a flat place that is further from the background is blurred ink.
_MOST_GRAIN = 0.02
_NEAR_GAP_VARIANCE = 1e6  # a variance that keeps the samples near a gap from counting as flat
_FLAT_VARIANCE = 1e-12  # the variance of flat data that peaks at one


def noise(y: Tensor) -> Tensor:
    """`(B,)`: the noise's standard deviation, in data whose background is at zero.

    Where no background shows, the curvature gives a lower and better estimate. Paper's grain, and
    noise that a camera has smoothed, show in neither, but they do in the background's local means.
    """
    means, variance, flat = _flat_parts(y)
    white = _deviation(variance, flat).minimum(from_curvature(y) + _FLAT_VARIANCE**0.5)
    grain = _MEDIAN_TO_SIGMA * quantile(means.abs().where(flat, torch.nan).flatten(1), 2)
    return white.maximum(grain.minimum(_MOST_GRAIN * peak(y.nan_to_num())))


def level(y: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean background; and in y's shape, how far uneven lighting moves it from that.

    The second is exactly zero unless the light is clearly uneven. y should peak at about one.
    """
    means, variance, flat = _flat_parts(y)
    values, deviation = means.flatten(2), _deviation(variance, flat).view(-1, 1, 1)
    spread = (values - values.mean(2, keepdim=True)).square().mean((1, 2), keepdim=True)
    flat = flat.flatten(2) | (variance.flatten(2) < _NEARLY_FLAT**2 * spread)
    fit = quantile(values.where(flat, torch.nan), 2).unsqueeze(2)
    functions, roughness = _polynomials(y)
    for _ in range(_FITTING_ROUNDS):
        distance = (values - fit).abs().amax(1, keepdim=True)
        typical = quantile(distance.where(flat, torch.nan), 2).unsqueeze(2)
        inlier = (flat & (distance <= _INLIER_DISTANCE * typical + deviation / 3)).to(y.dtype)
        weight = inlier / inlier.sum(2, keepdim=True).clamp_min(1)
        mean = (weight * values).sum(2, keepdim=True)
        weighted = weight * functions
        gram = weighted @ functions.T + roughness * _identity(len(functions), y)
        fit = mean + _solved(gram, weighted @ (values - mean).mT).mT @ functions
    bend = (weight * (fit - mean).square()).sum(2, keepdim=True).mean(1, keepdim=True)
    chance = (_LEAST_UNEVENNESS[0] * deviation).square() + _LEAST_UNEVENNESS[1] ** 2 * spread
    uneven = (bend / chance - 1).clamp(0, 1) * (fit - mean)
    # Dense bars blur to flat greys of every level, which no smooth lighting explains. Their margin
    # is then the only background.
    at_rim = flat & _rim(y).flatten(2)
    unexplained = typical > deviation + _UNEXPLAINED * spread.sqrt()
    use_rim = unexplained & at_rim.any(2, keepdim=True)
    mean = torch.where(use_rim, quantile(values.where(at_rim, torch.nan), 2).unsqueeze(2), mean)
    return mean.view(*y.shape[:2], *[1] * (y.ndim - 2)), (uneven * ~use_rim).view(y.shape)


def _rim(y: Tensor) -> Tensor:
    """`(B, 1, *space)`: true near the ends of the last axis, across which bars would lie."""
    places = window.places(y.shape[-1], y)
    return (places.minimum(places.flip(0)) < _RIM_WIDTH).expand_as(y[:, :1])


def _flat_parts(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The local means; the local variance about them; and where that is as low as noise's."""
    missing = y.isnan()
    filled = y.where(~missing, quantile(y.flatten(2), 2).view(*y.shape[:2], *[1] * (y.ndim - 2)))
    means = local_mean(filled)
    variance = local_mean((filled - means).square().mean(1, keepdim=True))
    whole = local_mean(local_mean(missing.to(y.dtype).amax(1, keepdim=True))) == 0
    whole = whole | ~per_sample(whole.flatten(1).any(1), whole)  # gaps everywhere leave no choice
    lowest = quantile(variance.where(whole, torch.nan).flatten(1), _FLATTEST_DIVISOR).clamp_min(
        _FLAT_VARIANCE
    )
    variance = variance.where(whole, _NEAR_GAP_VARIANCE)
    return means, variance, variance <= per_sample(_FLAT_VARIANCE_RATIO * lowest, variance)


def _deviation(variance: Tensor, flat: Tensor) -> Tensor:
    neighbours = 3 ** (variance.ndim - 2)  # their mean takes one degree of freedom
    mean = (variance * flat).flatten(1).sum(1) / flat.flatten(1).sum(1).clamp_min(1)
    return (mean * (neighbours / (neighbours - 1))).clamp_min(_FLAT_VARIANCE).sqrt()


def _polynomials(y: Tensor) -> tuple[Tensor, Tensor]:
    """Products of Chebyshev polynomials, `(terms, samples)`; and a penalty on each of them."""
    every = itertools.product(range(_POLYNOMIAL_DEGREE + 1), repeat=y.ndim - 2)
    terms = [degrees for degrees in every if sum(degrees) <= _POLYNOMIAL_DEGREE]
    # The table is filled on the device, since a copy from the host would make a GPU wait.
    table = torch.stack([y.new_full((), degree) for degrees in terms for degree in degrees])
    table = table.view(len(terms), -1)
    functions, roughness = y.new_ones(len(table), 1), y.new_full((len(table),), 1e-4)
    for degree, length in zip(table.T, y.shape[2:], strict=True):
        places = window.places(length, y) + 0.5
        side = places[-1] + 0.5
        along = (degree[:, None] * (2 * places / side - 1).acos()).cos()
        functions = (functions[:, :, None] * along[:, None]).flatten(1)
        bends = degree * (table.sum(1) > 1)  # a plane is always allowed
        roughness = roughness + (bends * _PIXELS_PER_DEGREE / side) ** 8
    return functions, roughness


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    """The solution of small positive definite systems, by elimination, which ONNX can run."""
    size = matrix.shape[1]
    rows, identity = torch.cat([matrix, right], 2), _identity(size, matrix)
    for i in range(size):
        pivot = rows[:, i : i + 1] / rows[:, i : i + 1, i : i + 1]
        rows = rows - (rows[:, :, i : i + 1] - identity[:, i : i + 1]) * pivot
    return rows[:, :, size:]
