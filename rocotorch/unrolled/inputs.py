"""Checking what a user passes to a layer: `(B, C, *space)` data, and kernels."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.common.arrays import as_tensor, has_storage
from rocotorch.core.iteration import Formulation
from rocotorch.core.operators import Geometry
from rocotorch.noise import sparsity

_COLOURS = 3, 4  # RGB and RGBA
_MOST_BANDS = 16  # more channels than this, of a picture three pixels wide, must be its rows


def working_type(y: Tensor) -> torch.dtype:
    """The type to compute in: y's own, but at least single precision."""
    return torch.promote_types(y.dtype, torch.float32)


def check(y: Tensor, kernel_size: tuple[int, ...]) -> None:
    """Refuse what is not a real tensor of the right shape, or is infinite."""
    if not isinstance(y, Tensor) or y.is_complex():
        raise TypeError("a layer takes a real tensor; for arrays, call rocotorch.deconvolve")
    if y.ndim != len(kernel_size) + 2 or y.numel() == 0:
        raise ValueError(
            f"kernel_size {kernel_size} needs non-empty input of {len(kernel_size) + 2} "
            f"axes, (batch, channels, *space); got shape {tuple(y.shape)}"
            + f"; a square window is {kernel_size * 2}"
            * (y.ndim == 4 and len(kernel_size) == 1)
        )
    # A symbolic size is not compared, so that an exported graph keeps it dynamic.
    if y.ndim == 4 and isinstance(y.shape[3], int) and _has_colours_last(*y.shape[1:]):
        raise ValueError(
            f"input of shape {tuple(y.shape)} seems to have its colours last, but a layer takes "
            "(batch, channels, height, width); pass y.movedim(-1, 1)"
        )
    if largest(y) == math.inf:
        raise ValueError("the input holds infinite values; set them to NaN to mark them missing")


def _has_colours_last(channels: int, height: int, width: int) -> bool:
    return width in _COLOURS and min(channels, height) > _MOST_BANDS


def largest(y: Tensor) -> float | None:
    """The peak magnitude as a number; or None on a GPU, under a compiler or under vmap.

    Reading a value there would make the device wait, or break the graph.
    """
    if not y.is_cpu or torch.compiler.is_compiling():
        return None
    try:
        return float(y.detach().double().nan_to_num(0, math.inf, math.inf).abs().max())
    except RuntimeError:
        return None


def kernels(values: Any, name: str, shape: Sequence[int], form: Formulation, y: Tensor) -> Tensor:
    """A user's kernel as `(B, *shape)`, from one for the batch or one for each sample.

    One that is smaller than the window is padded, so that its tap at lag zero stays there.
    """
    kernel, geometry, batch = as_tensor(values, name), form.geometry, y.shape[0]
    leading, own = kernel.shape[: -len(shape)], kernel.shape[-len(shape) :]
    if (
        kernel.ndim < len(shape)
        or tuple(leading) not in ((), (1,), (1, 1), (batch,), (batch, 1))
        or tuple(own[: -geometry.ndim]) != tuple(shape[: -geometry.ndim])
    ):
        raise ValueError(
            f"{name} has shape {tuple(kernel.shape)}; it must be kernel_size {tuple(shape)}, or "
            f"that after the batch's axis of {batch}"
        )
    kernel = kernel.to(y.device, working_type(y)).reshape(-1, *own)
    if largest(kernel) is not None:
        check_taps(kernel, name, form.nonnegative_kernel)
    if form.nonnegative_kernel and len(shape) == geometry.ndim:
        kernel = kernel / kernel.sum(geometry.axes, keepdim=True)
    return padded(kernel, geometry, name).expand(batch, *shape)


def check_taps(kernels: Tensor, name: str, nonnegative: bool) -> None:
    """Refuse `(count, …)` kernels of which any is empty or not finite, or cannot sum to one."""
    taps = kernels.detach().flatten(1)
    if not (taps.isfinite().all() and taps.any(1).all()):
        raise ValueError(f"{name} must be finite and not all zero; check how it was measured")
    if nonnegative and (taps.sum(1) <= 0).any():
        raise ValueError(
            f"{name} has no positive sum, as a blur of light has; check its sign, or use a "
            "network with nonnegative_kernel=False"
        )


def padded(kernels: Tensor, geometry: Geometry, name: str) -> Tensor:
    """The kernels in the window of `geometry`, with the same tap at lag zero."""
    own = replace(geometry, kernel_size=tuple(kernels.shape[-geometry.ndim :]))
    if any(k > size for k, size in zip(own.kernel_size, geometry.kernel_size, strict=True)):
        raise ValueError(
            f"{name} has {own.kernel_size} taps, which is larger than kernel_size "
            f"{geometry.kernel_size}; raise kernel_size, or crop the kernel"
        )
    padding = []
    for axis in reversed(geometry.axes):
        before = geometry.lag_zero[axis] - own.lag_zero[axis]
        padding += [before, geometry.kernel_size[axis] - own.kernel_size[axis] - before]
    return F.pad(kernels, padding)


def warn_if_picture(y: Tensor) -> bool:
    """Warn if 2D input is not sparse. Returns whether it did; it looks only in eager CPU mode."""
    if y.ndim != 4 or not (largest(y) and has_storage(y)) or not sparsity.looks_like_picture(y):
        return False
    warnings.warn(
        "this layer assumes that x is sparse, but its input looks like a picture, which it will "
        "make worse; set preset='digits', or use pretrained('print') or pretrained('photo-fast')",
        stacklevel=4,
    )
    return True
