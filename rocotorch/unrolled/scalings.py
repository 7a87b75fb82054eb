"""Bringing y to the units of the iteration: its level, its scale and its noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.applications.text import background
from rocotorch.core.iteration import Observation
from rocotorch.core.proximal import nonzero, per_sample
from rocotorch.noise.level import peak, quantile, typical_peak
from rocotorch.pictures import overlays, tone
from rocotorch.unrolled.blocks import full_precision
from rocotorch.unrolled.domains import Grey, ink_colour
from rocotorch.unrolled.inputs import working_type
from rocotorch.unrolled.iterate import Source

_SAFE_PEAKS = (1e-8, 1e8)  # within these, fourth powers stay in range in single precision
_ROUNDING = 8  # in units of the last place; fitting the ground of a blank page leaves less
_DIMMEST = 0.2  # of the mean light; brightening a darker corner more would only show its noise


class Units(NamedTuple):
    """The fields of `Source` that undo a scaling."""

    level: Tensor
    unit: Tensor
    light: Tensor | float = 1.0


@dataclass(frozen=True)
class Scaling:
    """How y becomes a `Source`. The functions take `(B, C, *space)` data that may hold NaN."""

    units: Callable[[Tensor], Units]
    noise: Callable[[Tensor], Tensor] | float  # an estimator; or the deviation, in y's units
    inverse_data_weight: float | None  # in y's units; None makes it the noise
    height: Callable[[Tensor, Source], Tensor]  # from the domain's data, `Iterate.scale`
    signal_holds_level: bool  # as a picture does; spikes leave it to the baseline

    def __call__(self, y: Tensor) -> Source:
        dtype = y.dtype if y.is_floating_point() else working_type(y)
        y = y.to(working_type(y))
        seen, (level, unit, light) = ~y.isnan(), self.units(y)
        y = torch.where(seen, y - level, 0) / (nonzero(unit) * light)
        size = nonzero(unit).flatten().abs()
        if callable(self.noise):
            noise = self.noise(torch.where(seen, y, torch.nan))
        else:
            noise = self.noise / size
        weight = noise if self.inverse_data_weight is None else self.inverse_data_weight / size
        return Source(Observation(y, seen.to(y.dtype), weight), noise, level, unit, dtype, light)


@dataclass(frozen=True)
class FrameScaling(Scaling):
    """The same for a camera's frames: without their overlays, and in linear light."""

    srgb: bool | None

    def __call__(self, y: Tensor) -> Source:
        y = y if y.is_floating_point() else y.float()
        with full_precision(y):
            aside = overlays.find(y)
            usable = y.to(working_type(y)).masked_fill(aside, torch.nan)
            light, encode = tone.linearized(usable, self.srgb)
            aside = aside | per_sample(overlays.is_interlaced(usable), aside)
        return super().__call__(light)._replace(dtype=y.dtype, set_aside=(aside, y), encode=encode)


def as_given(y: Tensor) -> Units:
    """The data's own units, unless its peak is extremely large or small."""
    return Units(y.new_zeros(()), safe_unit(y.nan_to_num()))


def centred(y: Tensor) -> Units:
    """Zero median and unit deviation, with the data's own sign."""
    level, deviation, _ = standardized(y)
    return Units(level, deviation.abs())


def safe_unit(y: Tensor) -> Tensor:
    """A divisor for each sample: its peak if that is extremely large or small, and else one."""
    top, (low, high) = peak(y), _SAFE_PEAKS
    return per_sample(torch.where((top > high) | (top < low), top, 1), y)


def standardized(y: Tensor) -> Units:
    """Each channel's median, and each sample's deviation about it.

    The deviation is negative for features that are darker than their background, so that a
    network sees a picture and its negative alike. It is zero for constant input.
    """
    rows = y.flatten(2)
    return _about(y, (quantile(rows, 2) - quantile(-rows, 2)).unsqueeze(2) / 2)


def about_the_mean(y: Tensor) -> Units:
    """`standardized`, about each channel's mean, which needs no sort of a large picture."""
    rows = y.flatten(2)
    seen = ~rows.isnan()
    shares = torch.where(seen, rows, 0) / seen.sum(2, keepdim=True).clamp_min(1)
    return _about(y, shares.sum(2, keepdim=True))


def _about(y: Tensor, level: Tensor) -> Units:
    rows = y.flatten(2)
    seen = ~rows.isnan()
    offsets = torch.where(seen, rows - level, 0).flatten(1)
    top = peak(offsets)
    offsets = offsets / top.unsqueeze(1)
    variance = offsets.square().sum(1) / seen.flatten(1).sum(1).clamp_min(1)
    deviation = top * torch.where(variance > 0, nonzero(variance).sqrt(), 0)
    deviation = torch.where(offsets.detach().pow(3).sum(1) < 0, -deviation, deviation)
    return Units(level.view(*y.shape[:2], *[1] * (y.ndim - 2)), per_sample(deviation, y))


def ink_on_ground(y: Tensor, signed_kernel: bool) -> Units:
    """The ground at zero, and the ink's typical peak at one, however it is lit.

    Ink that is darker than its ground has a negative unit. A signed kernel takes that sign itself.
    """
    top = per_sample(peak(y.nan_to_num()), y)
    level, uneven = background.level(y / top)
    ink = Grey(ink_colour).amount((y / top - level - uneven).nan_to_num())
    size = per_sample(typical_peak(ink), y)
    size = size * (size > _ROUNDING * torch.finfo(y.dtype).eps)
    if signed_kernel:
        return Units(top * (level + uneven), top * size)
    dark = per_sample(ink.pow(3).flatten(1).sum(1) < 0, y)
    # Dark ink takes a share of the light away, so its contrast follows the paper's brightness.
    brighter = uneven.mean(1, keepdim=True) / level.mean(1, keepdim=True).maximum(size)
    light = torch.where(dark, 1 + brighter, 1).clamp_min(_DIMMEST)
    return Units(top * (level + uneven), top * torch.where(dark, -size, size), light)


def left_to_the_steps(y: Tensor) -> Tensor:
    """No noise yet. The steps read it off the residual, which dense spikes do not fool."""
    return y.new_zeros(y.shape[0])


def typical_height(y: Tensor, source: Source) -> Tensor:
    """The typical peak of the data."""
    return typical_peak(y)


def ink_height(y: Tensor, source: Source) -> Tensor:
    """A first guess at full ink: the mean of the values, weighted toward the highest."""
    weight = y.relu().flatten(1).pow(3)
    return ((weight * y.flatten(1)).sum(1) / weight.sum(1).clamp_min(1e-6)).clamp_min(0.1)


def one_deviation(y: Tensor, source: Source) -> Tensor:
    """One, in standardised units."""
    return torch.ones_like(source.noise)


def one_in_own_units(y: Tensor, source: Source) -> Tensor:
    """One, in the input's units, as the paper has it."""
    return 1 / source.unit.flatten()
