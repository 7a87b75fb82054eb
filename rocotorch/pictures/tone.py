"""Undoing a camera's tone curve, since blur mixes light and not the numbers that encode it.

A blurred picture does not show whether it has such a curve. But JPEG leaves traces, and nearly
every JPEG file has one.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from rocotorch.core.proximal import nonzero, per_sample

_JPEG_BLOCK = 8  # JPEG's, in pixels
# Ratios: other pictures stay under the first, and quality 90 passes the second.
_BLOCKINESS_RANGE = 1.15, 1.3
# That ratio's excess in noise, times the square root of the number of pixels.
_BLOCKINESS_BY_CHANCE = 12
# The curve is then a square, about a black that lies a fifth of the span further down.
_CURVE_STRENGTH = 2.5


def linearized(frames: Tensor, srgb: bool | None) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The frames in linear light, with their black and white in place; and the way back.

    With `srgb=None`, only frames that show JPEG's blocks are changed.
    """
    observed = ~frames.isnan()
    values = frames.where(observed, 0)
    fraction = is_jpeg(frames.detach().mean(1)) if srgb is None else values.new_full([1], srgb)
    black = values.where(observed, torch.inf).amin((2, 3), keepdim=True).nan_to_num(posinf=0)
    heights = torch.where(observed, values - black, 0)
    span = nonzero(heights.amax((1, 2, 3), keepdim=True))
    bend = _CURVE_STRENGTH * per_sample(fraction, frames)
    light = torch.addcmul(
        black, heights, torch.addcmul(1 / (1 + bend), heights, bend / (1 + bend) / span)
    )
    return light.where(observed, torch.nan), functools.partial(_encoded, black, span, bend)


def _encoded(black: Tensor, span: Tensor, bend: Tensor, light: Tensor) -> Tensor:
    heights = (light - black) * (1 + bend)
    return black + heights / (0.5 + (0.25 + heights.relu() * (bend / span)).sqrt())


def is_jpeg(grey: Tensor) -> Tensor:
    """`(B,)`, from 0 to 1: how clearly `(B, height, width)` pictures are rougher across blocks."""
    ratios = []
    for rows in (grey, grey.mT):
        rows = torch.nn.functional.pad(rows, [0, 3], value=torch.nan)
        rough = rows.diff(3, 2).abs().sqrt()  # the root keeps a few edges from dominating the mean
        phases = torch.arange(rough.shape[2], device=grey.device) % _JPEG_BLOCK
        members = (phases[:, None] == torch.arange(_JPEG_BLOCK, device=grey.device)).to(grey.dtype)
        count = (~rough.isnan()).to(grey.dtype).sum(1) @ members
        means = (rough.nan_to_num().sum(1) @ members / count.clamp_min(1)).square()
        excess = (means / means.roll(_JPEG_BLOCK // 2, 1).clamp_min(1e-30)).amax(1)
        ratios.append(excess - _BLOCKINESS_BY_CHANCE * count.sum(1).clamp_min(1).rsqrt())
    low, high = _BLOCKINESS_RANGE
    return ((torch.minimum(*ratios) - low) / (high - low)).clamp(0, 1)
