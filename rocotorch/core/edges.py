"""The edge prior: a picture's differences between neighbours, its slopes, are sparse.

The photo solver, `EdgeStep` and the layers' `prior="edges"` all rest on one solve, `with_slopes`.
Slopes are a list with one tensor for each axis, shaped as the picture. They wrap around its grid.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from rocotorch.core.fourier import Fourier, power
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, extend
from rocotorch.core.proximal import Factors, per_sample, rescaled
from rocotorch.core.tangent import misfit_spectrum

_SLOPE_WEIGHT = 0.02  # how much the recovered slopes count against the data
_REFILLS = 6  # rounds that fill in what is unseen


def difference(values: Tensor, axis: int, shift: int = 1) -> Tensor:
    """Each sample less the one before it. A `shift` of −1 gives the adjoint."""
    return values - values.roll(shift, axis)


def slopes_of(picture: Tensor, axes: Sequence[int]) -> list[Tensor]:
    """The picture's differences along each axis."""
    return [difference(picture, axis) for axis in axes]


def slopes_adjoint(slopes: Sequence[Tensor], axes: Sequence[int]) -> Tensor:
    """The adjoint of `slopes_of`, which is minus the divergence."""
    first, *rest = (difference(part, axis, -1) for part, axis in zip(slopes, axes, strict=True))
    return sum(rest, start=first)


def steepness(slopes: Sequence[Tensor]) -> Tensor:
    """The squared length of the gradient at each sample."""
    energy = slopes[0].square()
    for part in slopes[1:]:
        energy = energy.addcmul(part, part)
    return energy


def with_slopes(
    pull: Tensor,
    gain: Tensor,
    wanted: Sequence[Tensor],
    weight: Tensor | float,
    roughness: Tensor,
    fourier: Fourier,
) -> Tensor:
    """The spectrum of the x that minimises ‖y − x ∗ h‖² + weight·‖∇x − wanted‖².

    `pull` is H*·Y, `gain` is |H|², and `roughness` is `fourier.roughness`.
    """
    from_slopes = fourier.forward(weight * slopes_adjoint(wanted, fourier.geometry.axes))
    return (pull + from_slopes) * (gain + weight * roughness).reciprocal()


def differenced(data: Observation, geometry: Geometry) -> Observation:
    """The data's slopes, as channels. A slope is seen if both of its samples are."""
    seen = [_inside(data.seen * data.seen.roll(1, a), a, geometry) for a in geometry.axes]
    slopes = [known * difference(data.y, a) for known, a in zip(seen, geometry.axes, strict=True)]
    return Observation(torch.cat(slopes, 1), torch.cat(seen, 1), data.inverse_data_weight * 2**0.5)


def integrated(slopes: Factors, data: Observation, geometry: Geometry) -> Factors:
    """The picture that blurs to the data, and whose slopes are near the recovered ones."""
    (edges, kernel), axes = rescaled(slopes, sum_to_one=False), geometry.axes
    fourier = Fourier.periodic(edges.shape[2:], geometry)
    response, total = fourier.response(kernel), per_sample(kernel.flatten(1).sum(1), edges)
    gain, roughness = power(response) + 1e-6, fourier.roughness(edges)
    picture = extend(data.y, geometry, mode="replicate") * total / (total.square() + 1e-3)
    for _ in range(_REFILLS):
        pull = response.conj() * misfit_spectrum(fourier.forward(picture) * response, data, fourier)
        pairs = zip(edges.chunk(len(axes), 1), slopes_of(picture, axes), axes, strict=True)
        gaps = [_inside(wanted - own, axis, geometry) for wanted, own, axis in pairs]
        step = with_slopes(pull, gain, gaps, _SLOPE_WEIGHT, roughness, fourier)
        picture = picture + fourier.inverse(step)
    return Factors(picture, kernel)


def _inside(slopes: Tensor, axis: int, geometry: Geometry) -> Tensor:
    """Under an open boundary, the step from the grid's end to its start is not a slope."""
    if geometry.circular:
        return slopes
    places = torch.arange(slopes.shape[axis], device=slopes.device)
    return slopes * (places > 0).reshape(-1, *[1] * (-axis - 1))
