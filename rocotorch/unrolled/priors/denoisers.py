"""Applying a user's plain modules, which take tensors, to an `Iterate`."""

import inspect

import torch
from torch import Tensor, nn

from rocotorch.core import window
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import nonzero, per_sample
from rocotorch.unrolled import windows
from rocotorch.unrolled.blocks import checked, in_own_type
from rocotorch.unrolled.iterate import Iterate


def shrinkage_factor(module: nn.Module, energy: Tensor, threshold: Tensor) -> Tensor:
    """The factor on each column, from a module that maps `(norms, threshold)` to new norms."""
    filled = energy > 0
    norms = torch.where(filled, torch.where(filled, energy, 1).sqrt(), 0)
    shrunk = checked("shrinkage", in_own_type(module, norms, threshold), norms)
    return torch.where(filled, shrunk / nonzero(norms), 0)


def takes_sigma(denoiser: nn.Module) -> bool:
    """Whether the denoiser is called as `(x, sigma)`, as deepinv's are."""
    parameters = list(inspect.signature(denoiser.forward).parameters.values())[1:2]
    return any(
        p.name in ("sigma", "ths") or (p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD)
        for p in parameters
    )


def denoised(
    denoiser: nn.Module, state: Iterate, with_sigma: bool, rescales: bool = False
) -> Iterate:
    """The iterate with its signal passed through `denoiser`.

    The lifted step's kernel always has unit norm, so its signal `rescales` to the picture's units.
    """
    state = state.rescaled() if rescales else state
    sigma = [state.noise.hypot(state.threshold)] if with_sigma else []
    signal = checked("prior", in_own_type(denoiser, state.signal, *sigma), state.signal)
    return state._replace(signal=signal)


def inverse_variance_weighted(
    denoiser: nn.Module, state: Iterate, with_sigma: bool, half_weight_update: float = 0.5
) -> Iterate:
    """The iterate with its signal moved toward the denoiser's answer, in units of `Iterate.scale`.

    Two estimates are weighed by their variances. The signal's error is about the threshold, so an
    answer that is much further off, such as an untrained network's, hardly counts.
    `half_weight_update` is the RMS update, over the threshold, that receives a weight of one half.
    """
    level, error = per_sample(state.scale, state.signal), state.threshold / state.scale
    values, sigma = state.signal / level, [error] if with_sigma else []
    change = checked("prior", in_own_type(denoiser, values, *sigma), values) - values
    allowed = (half_weight_update * error).square()
    fraction = allowed / (allowed + change.flatten(1).square().mean(1))
    return state._replace(signal=state.signal + level * per_sample(fraction, level) * change)


def with_kernel_prior(prior: nn.Module, state: Iterate, geometry: Geometry) -> Iterate:
    """The iterate with each kernel passed through `prior`, as `(count, *kernel_size)`.

    In a wider working window, the prior sees the part that would be kept.
    """
    signal, wide = state.as_bank()
    kernels, gathered = wide, []
    if state.form.geometry.kernel_size != geometry.kernel_size:
        for axis, corner in zip(geometry.axes, windows.corners(wide, geometry), strict=True):
            index = window.index(corner, geometry.kernel_size[axis], axis, kernels)
            gathered.append((kernels, axis, index))
            kernels = kernels.gather(axis, index)
    each = kernels.flatten(0, 2)
    kernels = checked("kernel_prior", in_own_type(prior, each), each).reshape(kernels.shape)
    for whole, axis, index in gathered[::-1]:
        kernels = whole.scatter(axis, index, kernels)
    return state.with_bank(signal, kernels)
