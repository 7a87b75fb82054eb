"""`method="tangent"`: ROCO's Z step, held to the tangent space of the rank-one matrices.

The printed Z step spreads the misfit evenly over all M rows of Z, and the rank-one step then
discards all but about 1/M of it. That suits hundreds of iterations, not ten layers. Here Z may
only move to Q + h δxᵀ + δh xᵀ, so nothing is discarded, and nothing lifted is stored. The step is
taken in two blocks, with the proximal step between them.
"""

import torch
from torch import Tensor

from rocotorch.core import conjugate_gradients
from rocotorch.core.fourier import Fourier, power
from rocotorch.core.iteration import Observation
from rocotorch.core.proximal import per_sample


def wiener_filter(response: Tensor, damping: Tensor | float) -> Tensor:
    """The damped inverse of a frequency response."""
    return response.conj() / (power(response) + damping)


def misfit_spectrum(fit: Tensor, data: Observation, fourier: Fourier) -> Tensor:
    """The spectrum of y less the fit, from the fit's spectrum. Unobserved samples count as zero."""
    return fourier.of_data(data.seen * (data.y - fourier.to_data(fit)))


def signal_step(
    signal: Tensor, response: Tensor, data: Observation, damping: Tensor | float, fourier: Fourier
) -> Tensor:
    """The δx that minimises ‖y − (x + δx) ∗ h‖² + damping·‖δx‖²; the damping is ρ/μ."""
    misfit = misfit_spectrum(fourier.forward(signal) * response, data, fourier)
    return fourier.inverse(misfit * wiener_filter(response, damping))


def kernel_step(
    signal: Tensor,
    response: Tensor,
    data: Observation,
    whitening: Tensor | None,
    weight: Tensor | float,
    damping: Tensor | float,
    fourier: Fourier,
    steps: int = 3,
) -> Tensor:
    """The δh that minimises Σ weight·(W(y − x ∗ (h + δh)))², damped; W is `whitening`.

    It takes a few conjugate-gradient steps, so its cost does not grow with the kernel's size.
    """
    spectrum = fourier.forward(signal)
    slope, error = spectrum, misfit_spectrum(spectrum * response, data, fourier)
    if whitening is not None:
        slope, error = slope * whitening, error * whitening
    return weighted_taps(slope, error, weight, damping, fourier, steps=steps)


def weighted_taps(
    slope: Tensor,
    error: Tensor,
    weight: Tensor | float,
    damping: Tensor | float,
    fourier: Fourier,
    stiffness: Tensor | float = 1.0,
    steps: int = 3,
) -> Tensor:
    """The taps δ that minimise Σ weight·(error − slope ∗ δ)², from the spectra of those two.

    Each tap is damped by its `stiffness` times `damping`, which is a fraction of the mean
    curvature.
    """

    def pulled_back(values: Tensor) -> Tensor:
        return fourier.taps((fourier.forward(weight * values) * slope.conj()).sum(1))

    curvature = smoothed_spectrum(power(slope).sum(1), fourier)
    level = per_sample(curvature.flatten(1).mean(1), curvature)
    ridge = damping * level + 1e-6  # the constant keeps empty input finite
    inverse, stiff_ridge = 1 / (curvature + ridge), stiffness * ridge

    def normal(taps: Tensor) -> Tensor:
        return pulled_back(fourier.inverse(slope * fourier.response(taps))) + stiff_ridge * taps

    def preconditioner(taps: Tensor) -> Tensor:
        return fourier.for_taps().filter(taps, inverse)

    gradient = pulled_back(fourier.inverse(error))
    return conjugate_gradients.solve(normal, preconditioner, gradient, fourier.geometry.axes, steps)


def smoothed_spectrum(energy: Tensor, fourier: Fourier) -> Tensor:
    """A power spectrum smoothed to the kernel's resolution, on the grid of `for_taps`.

    It is Blackman and Tukey's estimate, which tapers the autocorrelation.
    """
    geometry, lags = fourier.geometry, fourier.lags(energy)
    for axis, taps in zip(geometry.axes, geometry.kernel_size, strict=True):
        taper = 1 - torch.arange(1 - taps, taps, dtype=lags.dtype, device=lags.device).abs() / taps
        lags = lags * taper.view(-1, *[1] * (-axis - 1))
    return power(fourier.for_taps().forward(lags)).clamp_min(1e-20).sqrt()
