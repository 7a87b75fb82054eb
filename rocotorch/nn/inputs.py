"""Checking a layer's `(B, C, *space)` input, and finding its level and its scale."""

import math

import torch
from torch import Tensor

from rocotorch.core.proximal import nonzero, per_sample
from rocotorch.noise.level import peak, quantile

_SAFE_PEAKS = (1e-8, 1e8)  # within these, fourth powers stay in range in single precision


def check(y: Tensor, kernel_size: tuple[int, ...]) -> None:
    """Refuse what is not a real tensor of the right shape, or is infinite."""
    if not isinstance(y, Tensor) or y.is_complex():
        raise TypeError("a layer takes a real tensor; for arrays, call rocotorch.deconvolve")
    if y.ndim != len(kernel_size) + 2 or y.numel() == 0:
        raise ValueError(
            f"kernel_size {kernel_size} needs non-empty input of {len(kernel_size) + 2} "
            f"axes, (batch, channels, *space); got shape {tuple(y.shape)}"
        )
    if largest(y) == math.inf:
        raise ValueError("the input holds infinite values; set them to NaN to mark them missing")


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


def safe_unit(y: Tensor) -> Tensor:
    """A divisor for each sample: its peak if that is extremely large or small, and else one."""
    top, (low, high) = peak(y), _SAFE_PEAKS
    return per_sample(torch.where((top > high) | (top < low), top, 1), y)


def standardization(y: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's median, and each sample's deviation about it. NaN in y is passed over.

    The deviation is negative for features that are darker than their background, so that a
    network sees a picture and its negative alike. It is zero for constant input.
    """
    rows = y.flatten(2)
    level = (quantile(rows, 2) - quantile(-rows, 2)).unsqueeze(2) / 2
    seen = ~rows.isnan()
    centred = torch.where(seen, rows - level, 0).flatten(1)
    top = peak(centred)
    centred = centred / top.unsqueeze(1)
    variance = centred.square().sum(1) / seen.flatten(1).sum(1).clamp_min(1)
    deviation = top * torch.where(variance > 0, nonzero(variance).sqrt(), 0)
    deviation = torch.where(centred.pow(3).sum(1) < 0, -deviation, deviation)
    return level.view(*y.shape[:2], *[1] * (y.ndim - 2)), per_sample(deviation, y)
