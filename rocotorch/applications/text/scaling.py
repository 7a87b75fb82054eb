"""Scaling ink on a plain background, so that the background is zero and the ink one."""

import torch
from torch import Tensor

from rocotorch.applications.text import background
from rocotorch.core.proximal import per_sample, totals
from rocotorch.noise.level import peak, quantile, typical_peak
from rocotorch.pictures.colour import Grey, ink_colour
from rocotorch.unrolled.iterate import Source
from rocotorch.unrolled.scalings import Units

_ROUNDING_ULPS = 8  # in units of the last place; fitting the background of a blank page leaves less
# A fraction of the mean light; brightening a darker corner more would only show its noise.
_LEAST_ILLUMINATION = 0.2


def ink_on_background(y: Tensor, signed_kernel: bool) -> Units:
    """The background at zero, and the ink's typical peak at one, however it is lit.

    Ink that is darker than its background has a negative unit. A signed kernel takes that sign
    itself.
    """
    top = per_sample(peak(y.nan_to_num()), y)
    level, uneven = background.level(y / top)
    ink = Grey(ink_colour).amount((y / top - level - uneven).nan_to_num())
    size = per_sample(typical_peak(ink), y)
    size = size * (size > _ROUNDING_ULPS * torch.finfo(y.dtype).eps)
    if signed_kernel:
        return Units(top * (level + uneven), top * size)
    dark = per_sample(ink.pow(3).flatten(1).sum(1) < 0, y)
    # Dark ink takes a fraction of the light away, so its contrast follows the paper's brightness.
    brighter = uneven.mean(1, keepdim=True) / level.mean(1, keepdim=True).maximum(size)
    light = torch.where(dark, 1 + brighter, 1).clamp_min(_LEAST_ILLUMINATION)
    return Units(top * (level + uneven), top * torch.where(dark, -size, size), light)


def ink_height(y: Tensor, source: Source) -> Tensor:
    """A first guess at full ink: the mean of the values, weighted toward the highest."""
    weight = y.relu().flatten(1).pow(3)
    return ((weight * y.flatten(1)).sum(1) / weight.sum(1).clamp_min(1e-6)).clamp_min(0.1)


def ink_on_median(y: Tensor, signed_kernel: bool) -> Units:
    """The same units from the median alone, which must lie on the background."""
    level = quantile(y.flatten(2), 2).view(*y.shape[:2], *[1] * (y.ndim - 2))
    ink = (y - level).masked_fill(y.isnan(), 0)
    top = per_sample(peak(ink), y)
    ink = Grey(ink_colour).amount(ink / top)
    size = top * per_sample(typical_peak(ink), y) * (ink != 0).flatten(1).any(1).view_as(top)
    dark = per_sample(totals(ink.pow(3)) < 0, y)
    return Units(level, size if signed_kernel else torch.where(dark, -size, size))
