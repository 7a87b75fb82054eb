"""A picture's strong edges, found under a given kernel."""

import torch
from torch import Tensor

from rocotorch.core import edges
from rocotorch.core.fourier import power
from rocotorch.pictures.edges.grid import PaddedData

_PENALTY_GROWTH = 2.9  # at each step; slower growth needs more steps for the same kernel
_SPLITTING_STEPS = 7  # by the last, the threshold is below any edge that matters
_GAP_RELAXATION = 1.8  # without it, the guess inside a gap changes too slowly


def salient_edges(
    data: PaddedData, target: Tensor, kernel: Tensor, price: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise ‖target − x ∗ h‖² + price·‖∇x‖₀, by half-quadratic splitting (Xu et al., 2011).

    Returns x's gradients, which are zero except at the edges; and the next target, which is the
    data with its gaps filled by the fit.
    """
    fourier = data.fourier
    blur, spectrum = fourier.response(kernel), fourier.forward(target)
    pull, gain, image = blur.conj_physical() * spectrum, power(blur), target
    for step in range(_SPLITTING_STEPS):
        tightness, gradients = 2 * _PENALTY_GROWTH**step, edges.gradients_of(image, data.axes)
        strong = edges.steepness(gradients).gt_(1 / tightness)
        gradients = [part.mul_(strong) for part in gradients]
        spectrum = edges.with_gradients(
            pull, gain, gradients, tightness * price, data.roughness, fourier
        )
        last = step == _SPLITTING_STEPS - 1
        if data.has_gaps and not last:
            target = data.completed(target.lerp(fourier.inverse(blur * spectrum), _GAP_RELAXATION))
            pull = blur.conj_physical() * fourier.forward(target)
        image = fourier.inverse(blur * spectrum if last else spectrum)
    return torch.stack(gradients), data.completed(image)
