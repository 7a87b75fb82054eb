"""`method="tangent"`: ROCO's Z step, held to the tangent space of the rank-one matrices.

The printed Z step spreads the misfit evenly over all M rows of Z, and the rank-one step then
discards all but about 1/M of it. That suits hundreds of iterations, not ten layers. Here Z may
only move to Q + h δxᵀ + δh xᵀ, so nothing is discarded, and nothing lifted is stored. The step is
taken in two blocks, with the proximal step between them.
"""

import torch
from torch import Tensor

from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Fourier, Geometry, crop, extend, filtered, last_axes, power
from rocotorch.core.proximal import per_sample

_CG_STEPS = 3  # each costs four FFTs, and the next layer goes on where this one stops


def wiener_filter(response: Tensor, damping: Tensor | float) -> Tensor:
    """The damped inverse of a frequency response."""
    return response.conj() / (power(response) + damping)


def misfit(signal: Tensor, response: Tensor, data: Observation, geometry: Geometry) -> Tensor:
    """y − x ∗ h on the signal's grid, and zero wherever y was not seen."""
    predicted = crop(filtered(signal, response, geometry), geometry)
    return extend(data.seen * (data.y - predicted), geometry)


def misfit_spectrum(spectrum: Tensor, data: Observation, fourier: Fourier) -> Tensor:
    """The spectrum of y less the fit that has this `spectrum`, counting only what was seen."""
    misfit = data.seen * (data.y - crop(fourier.inverse(spectrum), fourier.geometry))
    return fourier.forward(extend(misfit, fourier.geometry))


def signal_step(
    signal: Tensor, response: Tensor, data: Observation, damping: Tensor, fourier: Fourier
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
) -> Tensor:
    """The δh that minimises Σ weight·(W(y − x ∗ (h + δh)))², damped; W is `whitening`.

    It takes a few conjugate-gradient steps, so its cost does not grow with the kernel's size.
    """
    geometry, spectrum = fourier.geometry, fourier.forward(signal)
    slope, error = spectrum, misfit_spectrum(spectrum * response, data, fourier)
    if whitening is not None:
        slope, error = slope * whitening, error * whitening

    def pulled_back(values: Tensor) -> Tensor:
        return fourier.taps((fourier.forward(weight * values) * slope.conj()).sum(1))

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return per_sample((a * b).flatten(1).sum(1), a)

    curvature = smoothed_spectrum(power(slope).sum(1), fourier)
    level = per_sample(curvature.flatten(1).mean(1), curvature)
    ridge = damping * level + 1e-6  # the constant keeps empty input finite
    preconditioner = 1 / (curvature + ridge)

    gradient = pulled_back(fourier.inverse(error))
    step = direction = torch.zeros_like(gradient)
    previous = None
    for _ in range(_CG_STEPS):
        scaled = filtered_taps(gradient, preconditioner, geometry)
        size = dot(scaled, gradient)
        direction = scaled if previous is None else scaled + size / (previous + 1e-12) * direction
        bent = pulled_back(fourier.inverse(slope * fourier.response(direction))) + ridge * direction
        length, previous = size / (dot(direction, bent) + 1e-12), size
        step, gradient = step + length * direction, gradient - length * bent
    return step


def smoothed_spectrum(energy: Tensor, fourier: Fourier) -> Tensor:
    """A power spectrum on a grid twice the kernel's, by Blackman and Tukey's tapered lags."""
    geometry, lags = fourier.geometry, fourier.lags(energy)
    for axis, taps in zip(geometry.axes, geometry.kernel_size, strict=True):
        taper = 1 - torch.arange(1 - taps, taps, dtype=lags.dtype, device=lags.device).abs() / taps
        lags = lags * taper.view(-1, *[1] * (-axis - 1))
    lengths = [2 * taps for taps in geometry.kernel_size]
    return (power(torch.fft.rfftn(lags, s=lengths, dim=geometry.axes)) + 1e-20).sqrt()


def filtered_taps(taps: Tensor, response: Tensor, geometry: Geometry) -> Tensor:
    """Taps under a `response` that lies on the grid of `smoothed_spectrum`."""
    lengths = [2 * size for size in geometry.kernel_size]
    spectrum = torch.fft.rfftn(taps, s=lengths, dim=geometry.axes) * response
    return torch.fft.irfftn(spectrum, s=lengths, dim=geometry.axes)[
        last_axes(map(slice, geometry.kernel_size))
    ]
