"""A greedy step for smooth kernels, which gives each event one atom."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.core import bank
from rocotorch.core.fourier import Fourier, power, with_axis
from rocotorch.core.operators import Geometry, last_axes
from rocotorch.noise.colour import whitening
from rocotorch.unrolled import windows
from rocotorch.unrolled.blocks import full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Step

_MATCH_SIGMAS = 4.0  # deviations of a chance match; noise reaches it once in 16,000 samples
_OVER_MISFIT = 3.0  # deviations of the events' own misfit, which an atom beside one must reach
# Fraction of that event's energy; without a cap, a missed overlap would always count as misfit.
_MOST_BESIDE = 0.4
_HEIGHT_ERROR = 0.3  # the fraction of that misfit's energy that shows in an event's height
# A fraction of a typical event's energy; atoms that gain less often fit a neighbour's misfit.
_LEAST_ATOM_GAIN = 0.2
_REFIT = 0.7  # fraction of a Jacobi step on the heights; a full step overshoots where atoms overlap
_PURSUIT_KERNEL_DAMPING = 0.01
_CENTRING = 0.1  # the fraction of a kernel's energy that may be lost to move it by a whole window


class _Statistics(NamedTuple):
    """Statistics of the last layer's fit, in the whitened domain, for the next layer."""

    chance: Tensor  # the variance of a kernel's match with the residual
    misfit: Tensor  # the fraction of the events' energy that their kernels do not explain
    mean: Tensor  # of each kernel's heights
    variance: Tensor


class PursuitStep(Step):
    """Matching pursuit on all events at once, and then least squares for the kernels.

    The shifts of a smooth kernel are nearly alike, so a threshold spreads an event over several
    samples and kernels. This step instead takes each atom out, and puts back the best one nearby.
    It whitens the noise that it finds in the residual, and learns each kernel's typical height.
    It has no threshold of its own, so it ignores ρ.

    Example:
        >>> import rocotorch as rt
        >>> rt.ROCO(9, 4, n_kernels=2, step=PursuitStep())(torch.rand(1, 3, 200)).shape
        torch.Size([1, 2, 200])
    """

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with new atoms, and with new kernels unless those are held."""
        with full_precision(state.signal):
            state = _with_new_atoms(state._replace(admm=None))
            return state if state.form.held_kernel else _with_new_kernels(state)


def _with_new_atoms(state: Iterate) -> Iterate:
    (signal, kernels), fourier = state.as_bank(), state.fourier
    state, residual = state.with_residual(state.residual())
    filters, sizes = bank.Bank.of(kernels, fourier), fourier.geometry.kernel_size
    misfit = fourier.of_data(state.by_sensor(residual))
    weights = whitening(misfit.detach(), fourier)
    responses = filters.responses * weights[:, :, None]
    # A kernel's energy is its autocorrelation at lag zero.
    energy = fourier.lags(power(responses).sum(3))[last_axes([slice(k - 1, k) for k in sizes])]
    norms = energy.clamp_min(1e-20).sqrt()
    white = bank.Bank(fourier, responses / norms[:, :, :, None])
    signal, misfit = signal * norms, misfit * weights
    fit = white.blur(fourier.forward(signal))
    pull = white.correlate(misfit + fit)
    gram = (with_axis(white.responses, 3).conj() * with_axis(white.responses, 2)).sum(4)

    def matches(signal: Tensor) -> Tensor:
        """Each atom's inner product with the residual that this signal leaves."""
        return fourier.inverse(pull - (gram * with_axis(fourier.forward(signal), 2)).sum(3))

    match, reach = matches(signal), [size // 2 for size in sizes]
    least = (state.data.inverse_data_weight + 1e-4 * state.scale).square()
    floor = least.view(-1, *[1] * (signal.ndim - 1)) * norms.square().mean(2, keepdim=True)
    typical = _statistics(
        signal.detach(), match.detach(), fit.detach(), misfit.detach(), fourier, floor
    )
    # Revise the strongest atom around each place, add the best new one, and revise the weakest.
    # Two atoms that were taken out together can hide each other, so a last pass revises each alone.
    usual_energy = typical.mean.square() + typical.variance
    for rank, fraction in ((1, 0), (None, 0), (-1, 0), (None, _LEAST_ATOM_GAIN)):
        if rank is not None:
            signal = signal * ~_local_best(rank * signal.abs(), signal != 0, reach)
        match = matches(signal)
        gains = _gains(signal, match, typical, reach)
        allowed = (gains > fraction * usual_energy) & (signal == 0)
        allowed = allowed & ((match > 0) | (not state.form.nonnegative))
        signal = signal + match * _local_best(gains, allowed, reach)
        signal = signal + _REFIT * matches(signal) * (signal != 0)
    return state.with_bank(signal / norms, kernels)


def _statistics(
    signal: Tensor, match: Tensor, fit: Tensor, misfit: Tensor, fourier: Fourier, floor: Tensor
) -> _Statistics:
    axes, every = fourier.geometry.axes, tuple(range(1, signal.ndim))

    def mean(values: Tensor) -> Tensor:
        return values.mean(every, keepdim=True)

    fraction = _misfit_share(fourier.inverse(misfit), fourier.inverse(fit)).view_as(floor)
    counts = (signal != 0).sum((1, *axes), keepdim=True)
    # A prior of two typical atoms keeps the statistics of a rare kernel from collapsing.
    ordinary = signal.square().sum(every, keepdim=True) / counts.sum(2, keepdim=True).clamp_min(1)
    height = signal.sum((1, *axes), keepdim=True) / (counts + 2)
    spread = ((signal != 0) * (signal - height).square()).sum((1, *axes), keepdim=True)
    # With no atoms yet, the residual is all of y. Then take the matches above half the typical one.
    typical = mean(match.square().square()) / mean(match.square()).clamp_min(1e-20)
    usual = math.pi / 2 * mean(match.abs()).square()  # the variance, less swayed by missed events
    chance = torch.where(ordinary > 0, usual, typical / (2 * _MATCH_SIGMAS) ** 2)
    return _Statistics(
        chance.maximum(floor),
        torch.where(ordinary > 0, fraction, 0.1),
        height,
        torch.where(ordinary > 0, (spread + 2 * ordinary) / (counts + 2), 1e3 * typical),
    )


def _misfit_share(residual: Tensor, fit: Tensor) -> Tensor:
    """`(B,)`: the fraction of the events' energy that their kernels do not explain."""
    # Gaussian noise has π/2 times its mean magnitude squared. The rest is where events misfit.
    rows = residual.flatten(3)
    excess = rows.square().mean(3) - math.pi / 2 * rows.abs().mean(3).square()
    return excess.mean((1, 2)).relu() / fit.flatten(1).square().mean(1).clamp_min(1e-20)


def _gains(signal: Tensor, match: Tensor, typical: _Statistics, reach: list[int]) -> Tensor:
    """The fall in the squared misfit from each new atom, less its cost under the prior."""
    energy, beside = (
        bank.running_max(v.square().amax(2, keepdim=True), reach) for v in (match, signal)
    )
    error = typical.chance + _HEIGHT_ERROR * typical.misfit * energy
    unusual = (match - typical.mean).square() * (error / (error + typical.variance))
    fraction = (_OVER_MISFIT**2 * typical.misfit).clamp_max(_MOST_BESIDE)
    price = _MATCH_SIGMAS**2 * typical.chance + fraction * beside
    return match.square() - unusual - price


def _local_best(merit: Tensor, allowed: Tensor, reach: list[int]) -> Tensor:
    """Where an `allowed` entry has the highest merit within `reach`, over all kernels."""
    merit = merit.detach().where(allowed, -math.inf)
    return allowed & (merit >= bank.running_max(merit.amax(2, keepdim=True), reach))


def _with_new_kernels(state: Iterate) -> Iterate:
    """Fit the kernels in a wider window, and crop that again, so that they can move."""
    geometry = state.form.geometry
    sizes = [k + 2 * (k // 4) for k in geometry.kernel_size]
    if geometry.circular:
        sizes = [min(k, n) for k, n in zip(sizes, state.signal.shape[2:], strict=True)]
    state = windows.widened_to(state, Geometry(tuple(sizes), geometry.boundary))
    (signal, kernels), fourier = state.as_bank(), state.fourier
    state, residual = state.with_residual(state.residual())
    misfit = fourier.of_data(state.by_sensor(residual))
    kernels = kernels + bank.kernel_step(
        fourier.forward(signal), misfit, _PURSUIT_KERNEL_DAMPING, fourier
    )
    kernels = kernels.clamp_min(1e-12) if state.form.nonnegative_kernel else kernels
    fraction = _misfit_share(state.by_sensor(residual), state.data.y - residual).detach()
    price = fraction.clamp_max(_CENTRING).view(-1, 1, 1) / max(geometry.kernel_size)
    return windows.cropped(state.with_bank(signal, kernels), geometry, price)
