"""Preparing a camera's frames for the layers: overlays, the tone curve, and gaps."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core.operators import extend
from rocotorch.core.proximal import per_sample
from rocotorch.pictures import overlays, tone
from rocotorch.unrolled.blocks import full_precision
from rocotorch.unrolled.inputs import working_type
from rocotorch.unrolled.iterate import Iterate, Source
from rocotorch.unrolled.scalings import Scaling
from rocotorch.unrolled.starts import FromData

_FILL_SHIFTS = 1, 2, 4, 8, 16, 32  # they carry an edge 63 pixels, far beyond a kernel's reach


@dataclass(frozen=True)
class FrameScaling(Scaling):
    """The same for a camera's frames: without their overlays, and in linear light."""

    srgb: bool | None
    find_overlays: Callable[[Tensor], Tensor] = overlays.find

    def __call__(self, y: Tensor) -> Source:
        y = y if y.is_floating_point() else y.float()
        with full_precision(y):
            aside = self.find_overlays(y)
            usable = y.to(working_type(y)).masked_fill(aside, torch.nan)
            light, encode = usable, None
            if self.srgb is not False:
                light, encode = tone.linearized(usable, self.srgb)
            aside = aside | per_sample(overlays.is_interlaced(usable), aside)
        return (
            super().__call__(light)._replace(dtype=y.dtype, passthrough=(aside, y), encode=encode)
        )


def from_frame(blank: Iterate, guess: Tensor | None) -> Iterate:
    """`FromData`, with each gap in a picture filled from its edge, so that it does not ring."""
    y, observed, _ = blank.data
    height, width = y.shape[2:]
    own = torch.arange(height * width, dtype=torch.int32, device=y.device).view(height, width)
    nearest = torch.where(observed > 0, own, -1)
    for axis, shift in itertools.product((2, 3), _FILL_SHIFTS):
        wider = F.pad(nearest, [0, 0] * (3 - axis) + [shift, shift], value=-1)
        before, after = (wider.narrow(axis, i, y.shape[axis]) for i in (0, 2 * shift))
        nearest = torch.where(nearest < 0, before.maximum(after), nearest)
    filled = y.flatten(2).gather(2, nearest.where(nearest >= 0, own).flatten(2).long()).view_as(y)
    signal = extend(filled, blank.form.geometry, mode="replicate")
    return FromData()(blank._replace(signal=signal), guess)


def were_interlaced(answer: Iterate) -> Tensor:
    """`(B,)`: whether `FrameScaling` set each whole frame aside, since it is interlaced."""
    aside, frames = answer.source.passthrough or (answer.data.seen == 0, answer.data.y)
    whole = aside.flatten(1).all(1)
    return whole & overlays.is_interlaced(frames) if whole.any() else whole
