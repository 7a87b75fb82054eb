"""Bringing y to the units of the iteration: its level, its scale and its noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from rocotorch.core.iteration import Observation
from rocotorch.core.proximal import nonzero, per_sample
from rocotorch.noise.level import peak, quantile, typical_peak
from rocotorch.unrolled.inputs import working_type
from rocotorch.unrolled.iterate import Source
from rocotorch.unrolled.settings import Settings

_SAFE_PEAKS = (1e-8, 1e8)  # within these, fourth powers stay in range in single precision


class Units(NamedTuple):
    """The fields of `Source` that undo a scaling."""

    level: Tensor
    unit: Tensor
    illumination: Tensor | float = 1.0


@dataclass(frozen=True)
class Scaling:
    """How y becomes a `Source`. The functions take `(B, C, *space)` data that may hold NaN."""

    units: Callable[[Tensor], Units]
    noise: Callable[[Tensor], Tensor] | float  # an estimator; or the deviation, in y's units
    inverse_data_weight: float | None  # in y's units; None makes it the noise
    height: Callable[[Tensor, Source], Tensor]  # from the domain's data, `Iterate.scale`
    signal_holds_level: bool  # as a picture does; spikes leave it to the baseline

    @classmethod
    def of(
        cls,
        settings: Settings,
        units: Callable[[Tensor], Units],
        estimate: Callable[[Tensor], Tensor],
        height: Callable[[Tensor, Source], Tensor],
        signal_holds_level: bool = True,
        **more: Any,
    ) -> Self:
        """The scaling for a layer's settings. It uses `estimate` unless they give the noise."""
        noise = estimate if isinstance(settings.noise, str) else settings.noise
        return cls(units, noise, settings.inverse_data_weight, height, signal_holds_level, **more)

    def __call__(self, y: Tensor) -> Source:
        dtype = y.dtype if y.is_floating_point() else working_type(y)
        y = y.to(working_type(y))
        observed, (level, unit, illumination) = ~y.isnan(), self.units(y)
        y = torch.where(observed, y - level, 0) / (nonzero(unit) * illumination)
        size = nonzero(unit).flatten().abs()
        if callable(self.noise):
            noise = self.noise(torch.where(observed, y, torch.nan))
        else:
            noise = self.noise / size
        weight = noise if self.inverse_data_weight is None else self.inverse_data_weight / size
        return Source(
            Observation(y, observed.to(y.dtype), weight), noise, level, unit, dtype, illumination
        )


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
    observed = ~rows.isnan()
    fractions = torch.where(observed, rows, 0) / observed.sum(2, keepdim=True).clamp_min(1)
    return _about(y, fractions.sum(2, keepdim=True))


def _about(y: Tensor, level: Tensor) -> Units:
    rows = y.flatten(2)
    observed = ~rows.isnan()
    offsets = torch.where(observed, rows - level, 0).flatten(1)
    top = peak(offsets)
    offsets = offsets / top.unsqueeze(1)
    variance = offsets.square().sum(1) / observed.flatten(1).sum(1).clamp_min(1)
    deviation = top * torch.where(variance > 0, nonzero(variance).sqrt(), 0)
    deviation = torch.where(offsets.detach().pow(3).sum(1) < 0, -deviation, deviation)
    return Units(level.view(*y.shape[:2], *[1] * (y.ndim - 2)), per_sample(deviation, y))


def left_to_the_steps(y: Tensor) -> Tensor:
    """No noise yet. The steps read it off the residual, which dense spikes do not fool."""
    return y.new_zeros(y.shape[0])


def typical_height(y: Tensor, source: Source) -> Tensor:
    """The typical peak of the data."""
    return typical_peak(y)


def one_deviation(y: Tensor, source: Source) -> Tensor:
    """One, in standardised units."""
    return torch.ones_like(source.noise)


def one_in_input_units(y: Tensor, source: Source) -> Tensor:
    """One, in the input's units, as the paper has it."""
    return 1 / source.unit.flatten()
