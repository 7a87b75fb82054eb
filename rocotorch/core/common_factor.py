"""Reading a kernel off data that has quiet gaps, as the approximate common factor of its stretches.

A stretch of y between two gaps is a whole convolution, so it lies in the span of the kernel's
shifts. The kernel is the one whose shifts are nearest to orthogonal to all that such stretches are
nearly orthogonal to. This is the subspace method of Moulines et al. (1995).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

RELATIVE_ZERO = 2e-6  # fraction of the peak: single precision's rounding, with room for an FFT
_NULL = 1e-11  # fraction of the largest eigenvalue: the square of that rounding, with room
_QUIET_SIGMAS = 3  # a lower threshold loses true gaps, and a higher one cuts off faint ends
_GAP_SAMPLES = 3  # quiet samples in a row; in noise, one or two occur inside stretches by chance
# The length of a run; and the 5% quantile of such runs' level, in noise deviations, if half are
# quiet.
_QUIET_RUN, _QUIETEST = 8, 0.65
# Fraction of the peak: whole numbers that are coarser than this are exact data.
_COARSEST_STEP = 0.03


def quiet_level(rows: Tensor) -> Tensor:
    """`(B,)`: the noise level of `(B, rows, N)` data, from its quietest short runs."""
    run = min(_QUIET_RUN, rows.shape[2])
    levels = rows.unfold(2, run, 1).square().mean(3).flatten(1).nan_to_num(torch.inf)
    noise = levels.kthvalue(levels.shape[1] // 20 + 1).values.sqrt() / _QUIETEST
    return noise.maximum(rounding_noise(rows))


def rounding_noise(rows: Tensor) -> Tensor:
    """`(B,)`: the deviation that rounding to even levels has added, for data that peaks at one.

    Such data can have a background of exact zeros, and be noisy all the same.
    """
    gaps = rows.flatten(1).sort(1).values.diff(dim=1).nan_to_num(0)
    step = F.pad(torch.where(gaps > RELATIVE_ZERO, gaps, 1), [0, 1], value=1).amin(1, keepdim=True)
    even = ((gaps / step - (gaps / step).round()).abs() < 0.02).all(1, keepdim=True)
    return (even * (step < _COARSEST_STEP) * step).squeeze(1) / 12**0.5


def common_factor(rows: Tensor, taps: int, noise: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Find a unit kernel `(B, taps)` in `(B, rows, N)` data, and the energy of the stretches used.

    The data peaks at one, and NaN marks a missing sample. `noise` is `(B,)`. Stretches of up to
    `length` samples count. Without any, the kernel is an impulse.
    """
    noise = noise.view(-1, 1, 1)
    exact = noise < RELATIVE_ZERO
    padded = F.pad(rows, [length + _GAP_SAMPLES] * 2, mode="replicate")
    quiet = (padded.abs() < (_QUIET_SIGMAS * noise).clamp_min(RELATIVE_ZERO)).unfold(
        2, length + 2 * _GAP_SAMPLES, 1
    )
    near = quiet[..., _GAP_SAMPLES - 1] & quiet[..., -_GAP_SAMPLES]
    whole = near & (exact | (quiet[..., :_GAP_SAMPLES].all(3) & quiet[..., -_GAP_SAMPLES:].all(3)))
    windows = padded[..., _GAP_SAMPLES:-_GAP_SAMPLES].unfold(2, length, 1).flatten(1, 2)
    energy = windows.square().sum(2, keepdim=True)
    counted = whole.flatten(1).unsqueeze(2) & (energy > 4 * length * noise.square())
    stretches = torch.where(counted, windows, 0)

    values, vectors = torch.linalg.eigh(stretches.mT @ stretches)
    floor = counted.sum(1) * noise[:, 0].square() + 1e-300
    nullness = torch.where(
        exact[:, 0], values < _NULL * values[:, -1:], (floor / values.maximum(floor)) ** 2
    )
    null = (vectors * nullness.unsqueeze(1))[..., :taps]
    shifts = null.mT.unfold(2, taps, 1).flatten(1, 2)
    # Among kernels that fit equally well, prefer the one nearest the centre.
    distance = torch.arange(taps, dtype=rows.dtype, device=rows.device) - taps // 2
    cost = shifts.mT @ shifts + torch.diag(1e-10 * distance.square())
    return torch.linalg.eigh(cost).eigenvectors[..., 0], values.sum(1)
