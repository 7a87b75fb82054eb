"""The edge prior: a picture's differences between neighbours, its gradients, are sparse.

The photo solver, `EdgeStep` and the layers' `prior="edges"` all rest on one solve,
`with_gradients`. Gradients are a list with one tensor for each axis, shaped as the picture. They
wrap around its grid.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from rocotorch.core.fourier import Fourier, power
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, extend
from rocotorch.core.proximal import Factors, per_sample, rescaled
from rocotorch.core.tangent import misfit_spectrum

_GRADIENT_WEIGHT = 0.02  # how much the recovered gradients count against the data
_REFILLS = 6  # rounds that fill in what is unobserved


def difference(values: Tensor, axis: int, shift: int = 1) -> Tensor:
    """Each sample less the one before it. A `shift` of −1 gives the adjoint."""
    return values - values.roll(shift, axis)


def gradients_of(picture: Tensor, axes: Sequence[int]) -> list[Tensor]:
    """The picture's differences along each axis."""
    return [difference(picture, axis) for axis in axes]


def gradients_adjoint(gradients: Sequence[Tensor], axes: Sequence[int]) -> Tensor:
    """The adjoint of `gradients_of`, which is minus the divergence."""
    first, *rest = (difference(part, axis, -1) for part, axis in zip(gradients, axes, strict=True))
    return sum(rest, start=first)


def steepness(gradients: Sequence[Tensor]) -> Tensor:
    """The squared length of the gradient at each sample."""
    energy = gradients[0].square()
    for part in gradients[1:]:
        energy = energy.addcmul(part, part)
    return energy


def with_gradients(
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
    from_slopes = fourier.forward(weight * gradients_adjoint(wanted, fourier.geometry.axes))
    return (pull + from_slopes) * (gain + weight * roughness).reciprocal()


def differenced(data: Observation, geometry: Geometry) -> Observation:
    """The data's gradients, as channels. A gradient is observed if both of its samples are."""
    observed = [_inside(data.seen * data.seen.roll(1, a), a, geometry) for a in geometry.axes]
    gradients = [
        known * difference(data.y, a) for known, a in zip(observed, geometry.axes, strict=True)
    ]
    return Observation(
        torch.cat(gradients, 1), torch.cat(observed, 1), data.inverse_data_weight * 2**0.5
    )


def integrated(gradients: Factors, data: Observation, geometry: Geometry) -> Factors:
    """The picture that blurs to the data, and whose gradients are near the recovered ones."""
    (edges, kernel), axes = rescaled(gradients, sum_to_one=False), geometry.axes
    fourier = Fourier.periodic(edges.shape[2:], geometry)
    response, total = fourier.response(kernel), per_sample(kernel.flatten(1).sum(1), edges)
    gain, roughness = power(response) + 1e-6, fourier.roughness(edges)
    picture = extend(data.y, geometry, mode="replicate") * total / (total.square() + 1e-3)
    for _ in range(_REFILLS):
        pull = response.conj() * misfit_spectrum(fourier.forward(picture) * response, data, fourier)
        pairs = zip(edges.chunk(len(axes), 1), gradients_of(picture, axes), axes, strict=True)
        gaps = [_inside(wanted - own, axis, geometry) for wanted, own, axis in pairs]
        step = with_gradients(pull, gain, gaps, _GRADIENT_WEIGHT, roughness, fourier)
        picture = picture + fourier.inverse(step)
    return Factors(picture, kernel)


def _inside(gradients: Tensor, axis: int, geometry: Geometry) -> Tensor:
    """Under an open boundary, the step from the grid's end to its start is not a gradient."""
    if geometry.circular:
        return gradients
    places = torch.arange(gradients.shape[axis], device=gradients.device)
    return gradients * (places > 0).reshape(-1, *[1] * (-axis - 1))
