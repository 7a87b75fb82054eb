"""Least squares for a bank of kernels: sensor s records y_s = Σ_k h_ks ∗ x_k.

Shapes: data is `(B, C, S, *space)`, a signal `(B, C, K, *grid)` and the kernels
`(B, K, S, *kernel_size)`. The C channels share the kernels. One kernel is the case K = S = 1.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rocotorch.core import conjugate_gradients
from rocotorch.core.fourier import Fourier, power, with_axis
from rocotorch.core.operators import last_axes


@dataclass(frozen=True)
class Bank:
    """A bank of kernels, held as their frequency `responses`, `(B, 1, K, S, *frequencies)`."""

    fourier: Fourier
    responses: Tensor

    @classmethod
    def of(cls, kernels: Tensor, fourier: Fourier) -> "Bank":
        """The bank of these `(B, K, S, *kernel_size)` kernels."""
        return cls(fourier, fourier.response(kernels))

    def blur(self, spectra: Tensor) -> Tensor:
        """The spectra of the data that a signal with these `spectra` gives."""
        return _total(with_axis(spectra, 3) * self.responses, 2)

    def correlate(self, spectra: Tensor) -> Tensor:
        """The adjoint of `blur`: each kernel's matched filter."""
        return _total(with_axis(spectra, 2) * self.responses.conj(), 3)

    def deblur(self, spectra: Tensor, damping: Tensor) -> Tensor:
        """The X that minimises ‖Y − H X‖² + damping·‖X‖² at each frequency, for `(B,)` dampings."""
        responses, sensors = self.responses, spectra.shape[2]
        damping = damping.view(-1, *[1] * (spectra.ndim - 1))
        if sensors == 1:
            return self.correlate(spectra * (_total(power(responses), 2) + damping).reciprocal())
        gram = (with_axis(responses, 4) * with_axis(responses, 3).conj()).sum(2)
        identity = torch.eye(sensors, dtype=damping.dtype, device=damping.device)
        ridge = damping[:, None] * identity.view(sensors, sensors, *[1] * (spectra.ndim - 3))
        return self.correlate(_eliminated(gram + ridge, spectra))


def kernel_step(
    spectra: Tensor, misfit: Tensor, damping: Tensor | float, fourier: Fourier
) -> Tensor:
    """The change in the kernels that best fits the spectra `misfit`, given the signal's `spectra`.

    The normal equations are block-Toeplitz, and conjugate gradients solve them on a grid twice the
    kernel's size. `damping` is a fraction of each signal's energy.
    """
    geometry = fourier.geometry
    axes, small = geometry.axes, fourier.for_taps()
    adjoint = with_axis(spectra, 3).conj()
    gradient = fourier.taps(_total(adjoint * with_axis(misfit, 2), 1))
    lags = fourier.lags(_total(adjoint * with_axis(spectra, 2), 1))
    energy = lags[last_axes([size - 1 for size in geometry.kernel_size])].diagonal(dim1=1, dim2=2)
    blocks = fourier.toeplitz_response(lags[:, :, :, None])
    # An unused kernel must not make the equations singular.
    diagonal = energy + 1e-4 * energy.amax(1, keepdim=True) + 1e-6
    diagonal = diagonal.view(*energy.shape, *[1] * (geometry.ndim + 1))

    def normal(taps: Tensor) -> Tensor:
        product = _total(blocks * small.forward(taps[:, None]), 2)
        return small.inverse(product) + damping * diagonal * taps

    # Each sensor's equations stand alone, so the sums leave out its axis.
    return conjugate_gradients.solve(normal, lambda taps: taps / diagonal, gradient, (1, *axes))


def normalized(signal: Tensor, kernels: Tensor, sum_to_one: bool = False) -> tuple[Tensor, Tensor]:
    """The same fit, with kernels that have unit norm, or unit sum, over their sensors and taps."""
    taps, ones = kernels.flatten(2), [1] * (kernels.ndim - 3)
    size = taps.sum(2) if sum_to_one else taps.square().sum(2).clamp_min(1e-30).sqrt()
    size = torch.where(size == 0, 1, size)
    signal = signal * size.view(-1, 1, taps.shape[1], *ones)
    return signal, kernels / size.view(*size.shape, 1, *ones)


def signed(signal: Tensor, kernels: Tensor, rule: str) -> tuple[Tensor, Tensor]:
    """The same fit, with each kernel's `"largest"` or `"first"` non-zero tap positive."""
    taps = kernels.detach().flatten(2)
    merit = taps.abs() if rule == "largest" else (taps != 0).to(taps.dtype)
    sign = 1 - 2 * (taps.gather(2, merit.argmax(2, keepdim=True)) < 0).to(taps.dtype)
    sign = sign.view(*taps.shape[:2], *[1] * (kernels.ndim - 2))
    return signal * sign.transpose(1, 2), kernels * sign


def conventional(
    signal: Tensor, kernels: Tensor, sign: str | None, sum_to_one: bool
) -> tuple[Tensor, Tensor]:
    """The same fit as users get it: `signed` by a rule if one is given, and `normalized`.

    The kernels are in order of the energy that they explain.
    """
    signal, kernels = normalized(*(signed(signal, kernels, sign) if sign else (signal, kernels)))
    if kernels.shape[1] > 1:
        order = signal.flatten(3).square().sum((1, 3)).argsort(1, descending=True)
        order = order.view(*order.shape, *[1] * (kernels.ndim - 2))
        signal = signal.take_along_dim(order.transpose(1, 2), 2)
        kernels = kernels.take_along_dim(order, 1)
    return normalized(signal, kernels, sum_to_one=True) if sum_to_one else (signal, kernels)


def cosines(kernels: Tensor, others: Tensor) -> Tensor:
    """`(B, K, J)`: the cosine of each pair from two banks, at its best shift and sign."""
    axes = tuple(range(3 - kernels.ndim, 0))
    lengths = [kernels.shape[axis] + others.shape[axis] for axis in axes]
    ours, theirs = (torch.fft.rfftn(bank, s=lengths, dim=axes) for bank in (kernels, others))
    products = _total(with_axis(ours, 2) * with_axis(theirs, 1).conj(), 3)
    best = torch.fft.irfftn(products, s=lengths, dim=axes).flatten(3).abs().amax(3)
    ours, theirs = (bank.flatten(2).square().sum(2) for bank in (kernels, others))
    return best / (ours[:, :, None] * theirs[:, None]).clamp_min(1e-30).sqrt()


def running_max(values: Tensor, reach: list[int]) -> Tensor:
    """The largest value within `reach` along each of the last axes, which wrap around."""
    for axis, radius in enumerate(reach, -len(reach)):
        width = 2 * radius + 1
        for doubling in range(math.ceil(math.log2(width))):
            values = values.maximum(values.roll(min(2**doubling, width - 2**doubling), axis))
        values = values.roll(-radius, axis)
    return values


def _total(values: Tensor, axis: int) -> Tensor:
    """The sum along an axis, without a copy where that has one entry."""
    return values.squeeze(axis) if values.shape[axis] == 1 else values.sum(axis)


def _eliminated(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve positive definite `(B, 1, S, S, …)` systems for `(B, C, S, …)`, by Gauss and Jordan.

    For thousands of tiny systems, this is several times faster than `torch.linalg.solve`.
    """
    rows, values = list(matrix.unbind(2)), list(right.unbind(2))
    for i in range(len(rows)):
        pivot = rows[i][:, :, i].real.reciprocal()
        rows[i], values[i] = rows[i] * pivot[:, :, None], values[i] * pivot
        for j in range(len(rows)):
            if j != i:
                fraction = rows[j][:, :, i]
                rows[j], values[j] = (
                    rows[j] - fraction[:, :, None] * rows[i],
                    values[j] - fraction * values[i],
                )
    return torch.stack(values, 2)
