"""The kernel for given edges: by least squares, or by likelihood where the picture is noisy.

The gradients of y are h ∗ (edges + texture) + noise. The texture is Gaussian, with a spectrum S
that is a power of the frequency and smooth in direction. Integrating it out leaves Whittle's
likelihood, Σ |Y − H E|²/V + log V with V = |H|² S + noise. The edges tell the kernel's phase, and
the texture tells its magnitude even where noise hides the edges. Least squares is V = 1.

Spectra are pooled into bins just fine enough for the kernel, so a fit's cost does not grow with
the picture. They are `(B, 1, *bins)`.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rocotorch.core.fourier import Fourier, fast_length, power
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import per_sample
from rocotorch.pictures.edges.grid import PaddedData

_FADE = 5  # samples over which the data fades at a border, so that its spectrum does not leak
# Fraction of the kernel's window: nearer to a border, unobserved edges spoil the misfit.
_INSET = 0.8
_ADMM_STEPS, _LINEARISATIONS = 12, 2  # the edges are stale after more
# Times the mean curvature: this large, a fit stays near the last one, which helps.
_PROXIMAL_RHO = 7.0
# Times |H|²S²/V², for the curvature: 2 is Fisher's own, and a little more is steadier.
_FISHER = 2.4
_EVENNESS = 0.1  # the fraction of the ridge that falls on differences between taps
_TYPICAL_SPECTRAL_SLOPE = -0.3  # of log S against log frequency: sharp gradients are nearly white
# Penalties, in samples' worth of likelihood. They were fitted on Berkeley training pictures.
_SLOPE_PRIOR, _DIRECTION_PRIOR, _NOISE_PRIOR = 900, 350, 100
_TAP_SPARSITY, _SPARSITY_CORNER, _TAP_RIDGE, _SMOOTHNESS = 7, 0.005, 550, 110
_REFERENCE_SAMPLES = 4096  # model error grows with the picture, so priors fade only as √samples


class Spectra(NamedTuple):
    """What a kernel's fit needs: the spectra of the edges E and of the misfit R they leave."""

    response: Tensor  # that kernel's
    edges: Tensor  # |E|²
    cross: Tensor  # R·E*
    misfit: Tensor  # |R|²

    @classmethod
    def total(cls, parts: Sequence["Spectra"]) -> "Spectra":
        """The sum over several regions that share one kernel."""
        responses, *sums = zip(*parts, strict=True)
        return cls(responses[0], *[sum(terms[1:], terms[0]) for terms in sums])


class KernelFit:
    """Fits kernels to the regions of one scale. It remembers the texture from fit to fit."""

    def __init__(self, regions: Sequence[PaddedData], noise: Tensor) -> None:
        sizes, grid, like = regions[0].kernel_size, regions[0].fourier.grid, regions[0].y
        self.regions, self.kernel_size, self.axes = regions, sizes, regions[0].axes
        inset = [max(int(_INSET * k) | 1, _FADE) for k in sizes]
        self.tapers = {data: data.taper(inset, _FADE) for data in regions}
        self.taper_spectra = {data: data.fourier.forward(self.tapers[data]) for data in regions}
        samples = torch.cat([*self.tapers.values()], 1).square().flatten(1).sum(1)
        self.samples = per_sample(samples.clamp_min(1), like)
        bins = tuple(min(n, fast_length(3 * k + 4)) for n, k in zip(grid, sizes, strict=True))
        self.fourier = Fourier.periodic(bins, Geometry(sizes, "circular"))
        self.roughness = self.fourier.roughness(like)
        self.window = self.fourier.inverse(self.fourier.response(like.new_ones(1, *sizes))).round()
        coarse, fine = _frequencies(bins, like), _frequencies(grid, like)
        self.pooling = [_pooling(*axis) for axis in zip(coarse, fine, bins, strict=True)]

        turns = torch.stack(torch.meshgrid(*coarse, indexing="ij"))
        weight = (1 - (turns[-1] == 0).to(like) / 2) * turns.any(0)
        self.weight = weight / weight.sum().clamp_min(1)
        self.basis = _texture_basis(turns)
        # The parameters of log S, and then the log of the noise's variance.
        directions = len(self.basis) - 2
        self.usual = like.new_tensor([0, _TYPICAL_SPECTRAL_SLOPE, *[0] * directions, 0]).repeat(
            len(like), 1
        )
        self.usual[:, -1] = (noise.square() + 1e-8).log()
        stiffness = like.new_tensor(
            [0, _SLOPE_PRIOR, *[_DIRECTION_PRIOR] * directions, _NOISE_PRIOR]
        )
        self.stiffness = stiffness / self.samples.view(-1, 1)
        self.parameters: Tensor | None = None

    def spectra(self, data: PaddedData, gradients: Tensor, kernel: Tensor) -> Spectra:
        """The `Spectra` of one region, given its edges' `gradients` and the present kernel."""
        fourier, taper = data.fourier, self.tapers[data]
        # Edges in the padding are artificial. Being long and straight, they would put a cross in
        # the kernel.
        gradients, blur = data.in_view * gradients, fourier.response(kernel)
        edges = fourier.forward(gradients)
        misfit = fourier.forward((data.gradients - fourier.inverse(edges * blur)).mul_(taper))
        cross = (misfit * edges.conj_physical()).sum(0)
        # An edge counts for as much of its blur as falls under the taper.
        counted = fourier.inverse(self.taper_spectra[data] * blur.conj_physical()).relu_()
        edges = fourier.forward(gradients.mul_(counted.sqrt_()))
        parts = power(edges).sum(0), cross.real, cross.imag, power(misfit).sum(0)
        energy, real, imaginary, left = self._pooled(torch.stack(parts))
        return Spectra(self.fourier.response(kernel), energy, torch.complex(real, imaginary), left)

    def misfit(self, spectra: Spectra) -> Tensor:
        """`(B,)`: the mean square of the gradients that the edges leave unfitted."""
        return self._mean(spectra.misfit).flatten()

    def least_squares(self, spectra: Spectra, ridge: Tensor) -> Tensor:
        """The non-negative kernel that best blurs the edges into the data's gradients."""
        energy = self._mean(spectra.edges) + 1e-12
        ridge = ridge * (1 + _EVENNESS * self.roughness)
        downhill = spectra.cross / energy - ridge * spectra.response
        curvature = spectra.edges / energy + ridge + 1e-6
        return self._minimum(spectra.response, downhill, curvature, torch.zeros_like(energy))

    def likeliest(self, spectra: Spectra, prior: Tensor) -> Tensor:
        """The kernel that is likeliest under texture and noise, by steps of Fisher scoring.

        `prior` scales the pull toward a thin, unbroken path.
        """
        response, strength = spectra.response, prior / (self.samples * _REFERENCE_SAMPLES).sqrt()
        stiff = strength * (_TAP_RIDGE + _SMOOTHNESS * self.roughness)
        unit_sum = (self.roughness == 0) * self.window.numel()
        for _ in range(_LINEARISATIONS):
            change, gain = response - spectra.response, power(response)
            cross = spectra.cross - spectra.edges * change
            misfit = (
                spectra.misfit - ((cross + spectra.cross) * change.conj_physical()).real
            ).relu()
            self.parameters = self._fitted_texture(misfit, gain, self.parameters)
            texture, noise = self._variances(self.parameters)
            variance = gain * texture + noise
            fraction = texture / variance
            surplus = fraction * (misfit / variance - 1)
            downhill = cross / variance + response * (surplus - stiff)
            curvature = spectra.edges / variance + _FISHER * gain * fraction.square() + stiff
            curvature = curvature + surplus.abs()  # or a step overshoots at the zeros of H
            taps = self.fourier.inverse(response).relu()
            sparsity = strength * _TAP_SPARSITY / 4 / (taps + _SPARSITY_CORNER).sqrt()
            downhill, curvature = downhill + unit_sum * (1 - response), curvature + unit_sum
            kernel = self._minimum(response, downhill, curvature, sparsity)
            response = self.fourier.response(kernel)
        return kernel

    def costs(self, gains: list[Tensor]) -> Tensor:
        """`(B, gains)`: minus the mean log likelihood of y's spectrum under each |H|²."""
        spectrum, costs = self._data_spectrum(), []
        for gain in gains:
            parameters = self._fitted_texture(spectrum, gain, None)
            texture, noise = self._variances(parameters)
            variance = gain * texture + noise
            penalty = (self.stiffness * (parameters - self.usual).square()).sum(1)
            costs.append(self._mean(spectrum / variance + variance.log()).flatten() + penalty)
        return torch.stack(costs, 1)

    def ripple_mismatch(self) -> Tensor:
        """How far the samples' log spectra differ above the noise, apart from a smooth trend."""
        spectrum = self._data_spectrum().flatten(1)
        noise = self._variances(self.usual)[1].flatten(1)
        weight = self.weight.flatten() * (spectrum > 10 * noise).any(0)
        logs = (spectrum + noise).log()
        gaps, weighted = logs - logs.mean(0), self.basis * weight
        normal = weighted @ self.basis.T + 1e-6 * torch.eye(len(weighted)).to(gaps)
        ripples = gaps - torch.linalg.solve(normal, weighted @ gaps.T).T @ self.basis
        return (2 * (ripples.square() @ weight).amax() / (weight.sum() + 1e-12)).sqrt()

    def _data_spectrum(self) -> Tensor:
        gradients = torch.cat([taper * data.gradients for data, taper in self.tapers.items()], 2)
        return self._pooled(power(self.regions[0].fourier.forward(gradients)).sum(0))

    def _pooled(self, values: Tensor) -> Tensor:
        values = values.sum(-len(self.pooling) - 1, keepdim=True)
        for axis, matrix in zip(self.axes, self.pooling, strict=True):
            values = (values.movedim(axis, -1) @ matrix).movedim(-1, axis)
        return values / self.samples

    def _mean(self, values: Tensor) -> Tensor:
        return (self.weight * values).sum(self.axes, keepdim=True)

    def _variances(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra of the texture and of the noise."""
        texture = (parameters[:, :-1] @ self.basis).exp().view(-1, 1, *self.weight.shape)
        return texture, per_sample(parameters[:, -1].exp(), texture) * (self.roughness + 0.05)

    def _fitted_texture(self, spectrum: Tensor, gain: Tensor, parameters: Tensor | None) -> Tensor:
        """Fisher scoring on the two variances' parameters: one step, or more at first."""
        steps = 1
        if parameters is None:
            level = (self._mean(spectrum) + 1e-12) / (self._mean(gain) + 1e-12)
            parameters, steps = torch.cat([level.log().view(-1, 1), self.usual[:, 1:]], 1), 6
        for _ in range(steps):
            texture, noise = self._variances(parameters)
            variance = gain * texture + noise
            fraction = (noise / variance).flatten(2)
            gradients = torch.cat([(1 - fraction) * self.basis, fraction], 1)
            weighted = gradients * self.weight.flatten()
            downhill = (weighted @ (spectrum / variance - 1).flatten(2).mT).squeeze(2)
            downhill = downhill - 2 * self.stiffness * (parameters - self.usual)
            information = weighted @ gradients.mT + torch.diag_embed(2 * self.stiffness + 1e-3)
            parameters = parameters + torch.linalg.solve_ex(information, downhill)[0].clamp(-1, 1)
        return parameters

    def _minimum(
        self, response: Tensor, downhill: Tensor, curvature: Tensor, price: Tensor
    ) -> Tensor:
        """Minimise curvature·|δH|² − 2·downhill·δH + 2·price·h over h ≥ 0, by ADMM."""
        fourier, rho = self.fourier, _PROXIMAL_RHO * self._mean(curvature.log()).exp()
        pull, keep = (curvature * response + downhill) / (curvature + rho), rho / (curvature + rho)
        taps, keep, cut = fourier.inverse(response), keep.to(pull.dtype), price / rho
        # This dual makes the start a fixed point wherever it is optimal already.
        shifted = taps + fourier.inverse(downhill) / rho * (taps < 1e-6) + cut
        for _ in range(_ADMM_STEPS):
            free = fourier.inverse(pull.addcmul(keep, fourier.forward(shifted.lerp(taps, 2))))
            shifted = shifted.add_(free.sub_(taps), alpha=1.6)
            taps = (shifted - cut).relu_().mul_(self.window)
        return fourier.window(taps[:, 0])


def _frequencies(grid: tuple[int, ...], like: Tensor) -> list[Tensor]:
    """Cycles per sample along each axis of the half spectrum."""
    own: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
    return [*[torch.fft.fftfreq(n, **own) for n in grid[:-1]], torch.fft.rfftfreq(grid[-1], **own)]


def _pooling(coarse: Tensor, fine: Tensor, bins: int) -> Tensor:
    """The matrix that averages neighbouring frequencies into fewer bins."""
    distance = ((fine.unsqueeze(1) - coarse + 0.5) % 1 - 0.5).abs() * bins
    weights = (1.5 - 2 * distance).clamp(0, 1)
    return weights / weights.sum(0)


def _texture_basis(turns: Tensor) -> Tensor:
    """`(functions, bins)`: log S is a level, a slope, and two harmonics of each plane's angle."""
    radius = (turns.square().sum(0) + 1e-4).sqrt()
    functions = [torch.ones_like(radius), radius.log() + 2]
    for u, v in itertools.combinations(turns / radius, 2):
        for order in (2, 4):
            functions += torch.view_as_real(torch.complex(u, v) ** order).unbind(-1)
    return torch.stack(functions).view(len(functions), math.prod(radius.shape))
