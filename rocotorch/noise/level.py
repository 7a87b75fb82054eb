"""Estimates of the noise's standard deviation. NaN marks a gap, which never lowers one.

Tensors are batches, `(B, C, *space)`, and arrays are one problem's `(C, N)` traces. There is one
estimator for each kind of data: first differences for spikes, second differences for pictures, and
falls for calcium. The layers for pictures take the median of the second differences, on which their
stored weights depend; the solver takes a trimmed mean, whose gradient is smooth.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core.proximal import nonzero, per_sample
from rocotorch.noise.sampling import middle, subsample
from rocotorch.noise.trends import block_means

_QUARTILE_OF_STEP = 0.3186 * math.sqrt(2)  # of |a − b|, for two standard normal samples
_GRAIN_BLOCK, _GRAIN_RATIO = 8, 2.5  # samples a side; and a ratio that white noise does not reach
_GRAIN_GAIN = 5  # grain's power lies where the blur passes it, so it needs more smoothing
_MOST_GRAIN_GROWTH = 1.8  # from every second pixel to every fourth; dense text has 2 or more
_BLOCKS = (1, 2, 4)  # samples; longer blocks would mistake steady firing for noise


def quantile(rows: Tensor, divisor: int) -> Tensor:
    """The 1/`divisor` quantile of each row, passing over NaN. A row of NaN gives zero."""
    observed = rows == rows
    if divisor == 2 and rows.is_cpu and not torch.compiler.is_compiling():  # faster than sorting
        return -(-rows).nanmedian(-1).values.where(observed.any(-1), 0)
    rank = observed.sum(-1, keepdim=True) // divisor
    order = rows.detach().where(observed, math.inf).sort(-1).indices  # autograd need not keep it
    return rows.gather(-1, order.gather(-1, rank)).squeeze(-1).where(observed.any(-1), 0)


def peak(y: Tensor) -> Tensor:
    """`(B,)`: the largest magnitude, or one if that is zero. It makes a safe divisor."""
    return nonzero(y.detach().flatten(1).abs().amax(1))


def typical_peak(y: Tensor) -> Tensor:
    """`(B,)`: √(Σy⁴/Σy²), the height of the features however much background surrounds them."""
    top = peak(y)
    power = (y.flatten(1) / top.unsqueeze(1)).square()
    return top * (nonzero(power.square().sum(1)) / nonzero(power.sum(1))).sqrt()


def typical_height(heights: np.ndarray) -> float:
    """`typical_peak` of an array of magnitudes. PyTorch's calls would slow a small solve."""
    top = heights.max(initial=0)
    power = np.square(heights / (top or 1))
    return float(top * np.sqrt(power @ power / (power.sum() or 1)))


def from_neighbours(y: Tensor) -> Tensor:
    """`(B,)`: the noise's level, from the lower quartile of the steps between samples."""
    return quantile(y.diff().flatten(1).abs(), 4) / _QUARTILE_OF_STEP


def from_steps(steps: np.ndarray) -> float:
    """The estimate of `from_neighbours`, from an array of the steps' magnitudes."""
    sample = subsample(steps.ravel())
    sample = np.sort(sample[sample == sample])
    return float(sample[len(sample) // 4]) / _QUARTILE_OF_STEP if len(sample) else 0.0


def from_curvature(y: Tensor) -> Tensor:
    """`(B,)`: the noise's level, from second differences, which a blurred picture lacks."""
    median_of_one = 0.6745
    return quantile(_curvature(y).flatten(1).abs(), 2) / median_of_one


def of_pictures(y: Tensor, given: float | str) -> Tensor:
    """`(B,)`: the `given` level; or for `"auto"`, an estimate that has a smooth gradient.

    It is the mean of the smaller second differences.
    """
    if not isinstance(given, str):
        return y.new_full(y.shape[:1], given)
    sizes = subsample(_curvature(middle(y[:, :3], 1024, y.ndim - 2)).flatten(1))
    observed = ~sizes.isnan()
    sizes = torch.where(observed, sizes.nan_to_num().abs(), torch.inf).sort(1).values
    count = (3 * observed.sum(1, keepdim=True) + 3) // 4
    smaller = torch.arange(sizes.shape[1], device=y.device) < count
    mean_of_one = 0.515  # that of the smaller three quarters of |N(0, 1)|
    return torch.where(smaller, sizes, 0).sum(1) / count.squeeze(1).clamp_min(1) / mean_of_one


def excess_of_grain(y: Tensor, white: Tensor) -> Tensor:
    """`(B,)`: what to add to a picture's `white` noise level if its noise spans several pixels.

    Such grain hardly shows between neighbours, but does at every second pixel, in the flattest
    blocks too. Unlike dense, blurred detail, it is not much stronger at every fourth pixel.
    """
    part = middle(y[:, :3], 1024, 2).detach()
    if min(part.shape[2:]) < 8 * _GRAIN_BLOCK:
        return torch.zeros_like(white)
    fine, coarse = (_in_flattest_blocks(part[..., ::step, ::step]) for step in (2, 4))
    is_grain = coarse < _MOST_GRAIN_GROWTH * fine
    return is_grain * _GRAIN_GAIN * (fine - _GRAIN_RATIO * white).relu()


def _in_flattest_blocks(y: Tensor) -> Tensor:
    top = peak(y.nan_to_num())  # so that squares cannot overflow
    energy = _curvature(y / per_sample(top, y)).square().mean(1, keepdim=True)
    return top * quantile(F.avg_pool2d(energy, _GRAIN_BLOCK).flatten(1), 5).sqrt()


def _curvature(y: Tensor) -> Tensor:
    for axis in range(2, y.ndim):
        if y.shape[axis] > 2:
            y = y.diff(2, axis) / math.sqrt(6)
    return y


def from_falls(y: np.ndarray, decay: float) -> float:
    """The noise's level in a trace whose events fade with the time constant `decay`.

    It is read off falls that are faster than the decay, since events only add rises. Block means
    show the noise that earlier software has smoothed.
    """
    levels = [0.0]
    for size in _BLOCKS:
        if size == 1 or (size <= decay / 2 and y.shape[1] > 50 * size):
            means, kept = block_means(y, size), np.exp(-size / decay)
            rises = (means[:, 1:] - kept * means[:, :-1]).ravel()
            rises = rises[rises == rises]
            low, middle = np.percentile(rises, [16, 50]) if len(rises) else (0, 0)
            levels.append((middle - low) * np.sqrt(size / (1 + kept**2)))
    return max(levels)
