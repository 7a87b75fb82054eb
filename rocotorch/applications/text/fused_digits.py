"""Running the layers of `preset="digits"` in one Numba kernel, where that is safe and faster.

That is inference on the CPU, on a small batch of small single-precision pictures, by the preset's
own parts, and with no hook, compiler or transform. The answer differs from PyTorch's by rounding.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from rocotorch.applications.text.digit_prior import MOST_GREY, DigitPrior
from rocotorch.common.arrays import has_storage
from rocotorch.core.fourier import Fourier
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep

_LARGEST_FUSED_SIDE = 64  # samples; on larger grids the FFT beats the kernel's matrix products
_LARGEST_FUSED_BATCH = 64  # runs; on more, PyTorch's dispatch is a small part of the time
_MOST_FUSED_TAPS = 128  # the kernel forms the Toeplitz matrix


def run(layers: Sequence[Any], state: Iterate, count: int) -> list[Iterate] | None:
    """The iterates after the last `count` layers; or None if the kernel cannot run them."""
    if not (_is_plain_inference(state) and _suits(state) and all(map(_is_standard, set(layers)))):
        return None
    try:
        from rocotorch.cpu import digits, jit  # only now, since Numba takes a second to import
    except ImportError:
        return None
    if jit.cache_folder() is None:  # compiling in every process would cost more than it saves
        return None
    jit.announce_compilation("its digit layer", "digits")
    state = state.rescaled()
    (x, h), (y, mask, noise) = state.factors, state.data
    start = x[:, 0], h, y[:, 0], mask[:, 0], noise, state.scale
    outputs = [like.new_empty(count, *like.shape) for like in (x[:, 0], h, noise, noise)]
    digits.run(
        tuple(np.ascontiguousarray(part.numpy(force=True)) for part in start),
        _scalars(layers),
        _transforms(state.fourier, y.shape[2:]),
        state.form.nonnegative_kernel,
        np.float32(MOST_GREY),
        tuple(part.numpy() for part in outputs),
    )
    numbers = range(len(layers) - count + 1, len(layers) + 1)
    return [
        state.with_offset(offset.reshape(-1, 1, 1, 1))._replace(
            signal=signal[:, None], kernel=kernel, scale=scale, layer=layer
        )
        for layer, signal, kernel, offset, scale in zip(numbers, *outputs, strict=True)
    ]


def _is_plain_inference(state: Iterate) -> bool:
    """Whether the tensors are ordinary values, of which no graph or derivative is being taken."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    tensors = state.signal, state.kernel
    return not torch.overrides.has_torch_function(tensors) and all(map(_is_plain, tensors))


def _is_plain(values: Tensor) -> bool:
    if type(values) not in (Tensor, nn.Parameter) or values.dtype != torch.float32:
        return False
    if not values.is_cpu or (values.requires_grad and torch.is_grad_enabled()):
        return False
    return has_storage(values) and forward_ad.unpack_dual(values).tangent is None


def _suits(state: Iterate) -> bool:
    geometry = state.form.geometry
    is_small = max(state.signal.shape[2:]) <= _LARGEST_FUSED_SIDE
    is_small = (
        is_small and geometry.taps <= _MOST_FUSED_TAPS and len(state.signal) <= _LARGEST_FUSED_BATCH
    )
    return geometry.ndim == 2 and is_small and not state.form.held_kernel


def _is_standard(layer: Any) -> bool:
    """Whether a layer has just the preset's two parts, and nothing observes or replaces them."""
    parts: Any = layer, getattr(layer, "step", None), getattr(layer, "shrinkage", None)
    if (type(parts[1]), type(parts[2])) != (PreconditionedStep, DigitPrior):
        return False
    extras = layer.prior, layer.kernel_prior, layer.log_model_error
    scalars = parts[1].scalars, parts[2].scalars
    weights = layer.log_rho_gain, *(each.logarithms for each in scalars)
    return (
        all(extra is None for extra in extras)
        and not any(map(_is_hooked, (*parts, *scalars)))
        and all(weight is None or _is_plain(weight) for weight in weights)
    )


def _is_hooked(module: Any) -> bool:
    every = torch.nn.modules.module
    is_global = every._global_forward_hooks or every._global_forward_pre_hooks
    is_own = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return bool(is_global or is_own)


def _scalars(layers: Sequence[Any]) -> np.ndarray:
    """A record for each layer, with its ρ and its parts' scalars under their names."""
    rows, last = [], max(len(layers) - 1, 1)
    for i, layer in enumerate(layers):
        row = layer.step.scalars.numbers() | layer.shrinkage.scalars.numbers()
        row["rho"] = layer.rho.item() * layer.rho_growth ** (i / last)
        rows.append(row | {"gradient_steps": layer.step.gradient_steps})
    return np.array([tuple(row.values()) for row in rows], [(name, "f4") for name in rows[0]])


@functools.lru_cache(16)
def _transforms(fourier: Fourier, space: tuple[int, ...]) -> Any:
    from rocotorch.cpu.digits import Transform, Transforms

    geometry, lengths, sizes = fourier.geometry, fourier.lengths, fourier.geometry.kernel_size
    return Transforms(
        Transform.of(lengths, (0, 0), fourier.grid),
        Transform.of(lengths, [before for before, _ in geometry.margins], space),
        Transform.of(lengths, [-o for o in geometry.lag_zero], sizes),
        Transform.of(lengths, [1 - k for k in sizes], [2 * k - 1 for k in sizes]),
        fourier.roughness(torch.empty(0, dtype=torch.float32)).numpy(),
    )
