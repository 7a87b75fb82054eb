"""Measures of a recovery, each blind to the ambiguities that no method can resolve.

They take arrays or tensors, and refuse NaN rather than let it pass for a perfect score.
"""

import itertools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.common.arrays import as_tensor

FAILURE = 1e-2
"""The paper counts a kernel error above this as a failed recovery."""

_LEAST_ERROR = 1e-32  # keeps the PSNR of an exact match finite, at 320 dB


def align(estimate: Tensor, truth: Tensor, ndim: int) -> Tensor:
    """Shift (circularly) and sign each `(B, C, *space)` estimate to match the truth best.

    Gradients flow through the values, so this serves in a loss.

    Example:
        >>> align(torch.tensor([[[0.0, 0, -1]]]), torch.tensor([[[1.0, 0, 0]]]), 1).argmax()
        tensor(0)
    """
    axes, space = tuple(range(-ndim, 0)), truth.shape[-ndim:]
    with torch.no_grad():
        cross = torch.fft.rfftn(truth, dim=axes) * torch.fft.rfftn(estimate, dim=axes).conj()
        match = torch.fft.irfftn(cross.sum(1), s=space, dim=axes).flatten(1)
        best = match.abs().argmax(1, keepdim=True)
    shape = (-1, *[1] * (ndim + 1))
    aligned = estimate * torch.where(match.gather(1, best) < 0, -1, 1).reshape(shape)
    for axis, shift in zip(axes, torch.unravel_index(best, space), strict=True):
        source = (torch.arange(space[axis], device=shift.device) - shift) % space[axis]
        source = source.reshape(*[len(source)], *[1] * ndim, -1).movedim(-1, axis)
        aligned = aligned.gather(axis, source.expand_as(aligned))
    return aligned


def _finite(values: Any, name: str) -> Tensor:
    tensor = as_tensor(values, name).detach().cpu().double()
    if not tensor.isfinite().all():
        raise ValueError(f"the {name} holds NaN or infinity and cannot be scored")
    return tensor


def _squared_error(estimate: Tensor, truth: Tensor, ndim: int, aligned: bool) -> Tensor:
    if estimate.shape != truth.shape:
        raise ValueError(f"shapes differ: {tuple(estimate.shape)} and {tuple(truth.shape)}")
    batch, space = truth.shape[:-ndim], truth.shape[-ndim:]
    estimate, truth = estimate.reshape(-1, 1, *space), truth.reshape(-1, 1, *space)
    if aligned:
        estimate = align(estimate, truth, ndim)
    return (estimate - truth).square().flatten(1).sum(1).reshape(batch)


def _like(score: Tensor, estimate: Any) -> Any:
    return score if isinstance(estimate, Tensor) else score.numpy()[()]


def kernel_error(estimate: Any, truth: Any, ndim: int | None = None) -> Any:
    """The paper's e_Rec: the ℓ2 distance of unit kernels, least over sign and zero-padded shift.

    The sizes may differ. With `ndim`, the axes before the last `ndim` are a batch.

    Example:
        >>> float(kernel_error([0, -2, -4], [1, 2]))
        0.0
    """
    pair = _finite(estimate, "estimate"), _finite(truth, "truth")
    ndim = ndim or pair[1].ndim
    axes = tuple(range(-ndim, 0))
    units = [
        F.pad(
            kernel / torch.linalg.vector_norm(kernel, dim=axes, keepdim=True).clamp_min(1e-300),
            [side for axis in reversed(axes) for side in (0, other.shape[axis])],
        )
        for kernel, other in (pair, pair[::-1])
    ]
    return _like(_squared_error(units[0], units[1], ndim, aligned=True).sqrt(), estimate)


def kernel_cosine(estimate: Any, truth: Any, ndim: int | None = None) -> Any:
    """The cosine of the angle between two kernels, best over sign and shift; 0 if either is zero.

    The arguments are those of `kernel_error`.

    Example:
        >>> float(kernel_cosine([0, 3, 4], [3, 4])), float(kernel_cosine([0, 0], [3, 4]))
        (1.0, 0.0)
    """
    pair = _finite(estimate, "estimate"), _finite(truth, "truth")
    ours, theirs = (kernel.flatten(-(ndim or pair[1].ndim)).any(-1) for kernel in pair)
    return _like((1 - kernel_error(*pair, ndim) ** 2 / 2) * (ours & theirs), estimate)


def psnr(estimate: Any, truth: Any, ndim: int | None = None, *, aligned: bool = True) -> Any:
    """PSNR in dB with peak 1 and no rescaling, best over circular shift and sign if `aligned`.

    With `ndim`, the axes before the last `ndim` are a batch.

    Example:
        >>> round(float(psnr([0.1, 1.1], [0, 1])), 6)
        20.0
    """
    ours, theirs = _finite(estimate, "estimate"), _finite(truth, "truth")
    ndim = ndim or theirs.ndim
    error = _squared_error(ours, theirs, ndim, aligned) / theirs.shape[-ndim:].numel()
    return _like(-10 * error.clamp_min(_LEAST_ERROR).log10(), estimate)


def photo_psnr(estimate: Any, truth: Any, border: int = 25, reach: int = 12) -> float:
    """PSNR of a grey photograph with peak 1, less its border, at the best shift within `reach`.

    Example:
        >>> sharp = np.eye(80)
        >>> round(photo_psnr(np.roll(sharp, 3, 0) + 0.01, sharp), 6)
        40.0
    """
    ours, theirs = _finite(estimate, "estimate").numpy(), _finite(truth, "truth").numpy()
    if ours.shape != theirs.shape or theirs.ndim != 2 or not reach <= border < min(ours.shape) / 2:
        raise ValueError("pass two grey images of one shape, with reach ≤ border < half their side")
    height, width = theirs.shape

    def window(image: np.ndarray, down: int, right: int) -> np.ndarray:
        return image[
            border + down : height - border + down, border + right : width - border + right
        ]

    error = min(
        np.mean((window(ours, *shift) - window(theirs, 0, 0)) ** 2)
        for shift in itertools.product(range(-reach, reach + 1), repeat=2)
    )
    return float(-10 * np.log10(max(error, _LEAST_ERROR)))


def spike_score(signal: Any, times: Any, spike_times: Any) -> float:
    """Correlation of a signal, sampled at `times` seconds, with true spike counts in 0.1 s bins.

    It takes the best constant lag, in whole samples, within ±0.2 s.

    Example:
        >>> times = np.arange(300) / 30
        >>> round(spike_score(np.arange(300) == 100, times, [times[100]]), 6)
        1.0
    """
    weights, clock = _finite(signal, "signal").numpy(), _finite(times, "times").numpy()
    edges = np.arange(clock[0], clock[-1], 0.1)
    counts = np.histogram(_finite(spike_times, "spike times").numpy(), edges)[0]
    period = np.median(np.diff(clock))
    reach = int(0.2 / period + 1e-6)
    binned = [
        np.histogram(clock + lag * period, edges, weights=weights)[0]
        for lag in range(-reach, reach + 1)
    ]
    return max(float(np.corrcoef(ours, counts)[0, 1]) if ours.std() else 0.0 for ours in binned)
