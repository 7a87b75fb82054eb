"""What can be read off a picture before deblurring it: its levels, sharpness and any rim.

Tensors are `(B, C, *space)` with NaN where missing, and their statistics are differentiable.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import nonzero, per_sample
from rocotorch.noise.level import of_pictures
from rocotorch.noise.sampling import middle, subsample
from rocotorch.pictures.edges.grid import PaddedData
from rocotorch.pictures.edges.kernel_fit import KernelFit

_STATISTIC_SAMPLES = 2**18  # samples for a statistic
_WIDEST_RIM, _LINES_COMPARED = 4, 24  # rims from cropping or scanning are a few pixels wide
_RIM_STEP = 8  # times the typical step between lines


def level_and_contrast(y: Tensor) -> tuple[Tensor, Tensor]:
    """Each picture's mean, and its contrast: five deviations, or about black to white."""
    values = subsample(y.flatten(1), _STATISTIC_SAMPLES)
    observed = ~values.isnan()
    count, top = observed.sum(1).clamp_min(1), nonzero(values.detach().nan_to_num().abs().amax(1))
    values = torch.where(observed, values, 0) / top.unsqueeze(1)
    mean = values.sum(1) / count
    variance = (observed * (values - mean.unsqueeze(1))).square().sum(1) / count
    return per_sample(top * mean, y), per_sample(5 * top * nonzero(variance).sqrt(), y)


def standardized(y: Tensor) -> Tensor:
    """The pictures at zero level and unit contrast, in single precision."""
    level, contrast = level_and_contrast(y)
    return ((y - level) / contrast).float()


def skewness(y: Tensor) -> Tensor:
    """`(B,)`: that of the grey levels, which is high for a few lights in the dark."""
    values = subsample(y.flatten(1), _STATISTIC_SAMPLES)
    return (5 * standardized(values)).pow(3).nanmean(1)


def sharpness(regions: Sequence[PaddedData], noise: Tensor) -> Tensor:
    """`(B,)`: how sharp each picture is, in the direction in which it is most blurred.

    It is the ratio of second differences to first ones. Sharp photographs give 0.5 to 1, and
    motion-blurred ones less. Two such ratios are averaged, each with the noise taken out: that of
    the energies, and that of the fourth cumulants, in which edges count the most.
    """
    y, axes = torch.cat([data.y for data in regions], 1), regions[0].axes
    weight = torch.cat(
        [data.eroded(data.gradients_observed, [5] * len(axes)) for data in regions], 1
    )
    weight = weight / per_sample(weight.flatten(1).sum(1) + 1e-12, weight)
    ratios = []
    for step in itertools.product(*[(0, 1, -1) if k > 1 else (0,) for k in regions[0].kernel_size]):
        if step > (0,) * len(step):
            ahead, behind = (y.roll([s * sign for s in step], axes) for sign in (1, -1))
            squares = torch.stack([ahead + behind - 2 * y, ahead - behind]).square()
            bend, slope = (weight * squares).flatten(2).sum(2)
            bend4, slope4 = (weight * squares.square()).flatten(2).sum(2)
            by_energy = (bend - 6 * noise.square()).relu() / (slope + 1e-20)
            by_cumulant = (bend4 - 3 * bend.square()).relu() / (slope4 + 1e-20)
            ratios.append(torch.stack([by_energy**0.5, by_cumulant**0.25]))
    return torch.stack(ratios).amin(0).mean(0) if ratios else torch.ones_like(noise)


def channel_mismatch(y: Tensor, kernel_size: tuple[int, ...]) -> float:
    """How differently one picture's channels are blurred, from their spectra, in nats."""
    if y.shape[1] == 1:
        return 0.0
    channels = standardized(middle(y[0, :4, None], 384, y.ndim - 2))
    fit = KernelFit([PaddedData(channels, Geometry(kernel_size))], of_pictures(channels, "auto"))
    return float(fit.ripple_mismatch())


def sharp_rim(y: np.ndarray) -> np.ndarray:
    """A mask of any thin, sharp border of `(C, *space)` data. No blur made it, so it would ring."""
    rim = np.zeros(y.shape, bool)
    for axis in range(1, y.ndim):
        for direction in (1, -1) if y.shape[axis] > 4 * _LINES_COMPARED else ():
            lines = np.moveaxis(y, axis, 0)[::direction][:_LINES_COMPARED]
            steps = np.median(np.abs(np.diff(lines, axis=0)).reshape(len(lines) - 1, -1), axis=1)
            sharp = np.flatnonzero(steps[:_WIDEST_RIM] > _RIM_STEP * steps[_WIDEST_RIM:].max())
            if len(sharp):
                np.moveaxis(rim, axis, 0)[::direction][: sharp[-1] + 2] = True
    return rim
