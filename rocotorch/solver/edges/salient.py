"""A picture's salient edges under a given kernel."""

from torch import Tensor

from rocotorch.core.operators import power
from rocotorch.solver.edges.grid import PaddedData

_PENALTY_GROWTH = 2.9  # a step; slower growth needs more steps for the same kernel
_SPLITTING_STEPS = 7  # by the last, the threshold is below any edge that matters
_RELAXATION = 1.8  # what fills a gap moves slowly otherwise


def salient_edges(
    data: PaddedData, target: Tensor, kernel: Tensor, price: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise ‖target − x ∗ h‖² + price·‖∇x‖₀, by half-quadratic splitting (Xu et al., 2011).

    Returns x's gradients, which are zero but at the edges; and the data, with the fit where it is
    unseen, as the next target.
    """
    fourier = data.fourier
    blur, spectrum = fourier.response(kernel), fourier.forward(target)
    pull, gain, image = blur.conj_physical() * spectrum, power(blur), target
    for step in range(_SPLITTING_STEPS):
        tightness = 2 * _PENALTY_GROWTH**step
        slopes, penalty = data.gradient(image), tightness * price
        energy = slopes[0].square()
        for slope in slopes[1:]:
            energy.addcmul_(slope, slope)
        slopes *= energy.gt_(1 / tightness)
        spectrum = fourier.forward(data.gradient_adjoint(slopes).mul_(penalty)).add_(pull)
        spectrum *= gain.addcmul(penalty, data.roughness).reciprocal_()
        last = step == _SPLITTING_STEPS - 1
        if data.has_gaps and not last:
            target = data.completed(target.lerp(fourier.inverse(blur * spectrum), _RELAXATION))
            pull = blur.conj_physical() * fourier.forward(target)
        image = fourier.inverse(blur * spectrum if last else spectrum)
    return slopes, data.completed(image)
