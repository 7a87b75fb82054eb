"""Losses in decibels, so that easy and hard samples count alike."""

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from rocotorch import metrics
from rocotorch.core import bank


def psnr_loss(estimate: Tensor, sharp: Tensor, ceiling: float = 40) -> Tensor:
    """Minus the mean PSNR of `(B, C, *space)` estimates, with no shift allowed.

    It levels off at `ceiling` dB, or samples that were sharp anyway would rule the gradient.

    Example:
        >>> psnr_loss(torch.full((1, 1, 8), 0.1), torch.zeros(1, 1, 8)).round()
        tensor(-20.)
    """
    error = (estimate - sharp).square().flatten(1).mean(1)
    return 10 * (error + 10 ** (-ceiling / 10)).log10().mean()


def signal_loss(estimate: Tensor, sharp: Tensor) -> Tensor:
    """Minus the mean PSNR, at each sample's best circular shift and sign.

    Example:
        >>> x = torch.rand(2, 1, 8)
        >>> signal_loss(-x.roll(2, 2), x).round()
        tensor(-90.)
    """
    return psnr_loss(metrics.align(estimate, sharp, sharp.ndim - 2), sharp, ceiling=90)


def harm(estimate: Tensor, blurred: Tensor, sharp: Tensor) -> Tensor:
    """The mean of the dB by which each estimate is worse than its input, up to 40 dB of PSNR."""
    errors = ((x - sharp).square().flatten(1).mean(1) for x in (estimate, blurred.nan_to_num()))
    after, before = (10 * (error + 1e-4).log10() for error in errors)
    return (after - before).relu().mean()


def kernel_loss(estimate: Tensor, kernel: Tensor) -> Tensor:
    """The squared distance of unit kernels in dB, at the better sign.

    It allows no shift: a shifted kernel loses taps off its window. That keeps the output in place.
    """
    cosine = F.cosine_similarity(estimate.flatten(1), kernel.flatten(1))
    # The floor keeps the few kernels that are all but exact from taking over the gradient.
    return 10 * (2 - 2 * cosine.abs() + 1e-2).log10().mean()


def squared_kernel_errors(estimate: Tensor, kernel: Tensor, ndim: int) -> Tensor:
    """The squared distance of each unit kernel from its truth, at the best shift and sign."""
    ours, theirs = (
        h.flatten(0, 1)[:, None] if h.ndim > ndim + 1 else h[:, None, None]
        for h in (estimate, kernel)
    )
    return (2 - 2 * bank.cosines(ours, theirs).flatten()).relu()


def shifted_kernel_loss(estimate: Tensor, kernel: Tensor, ndim: int) -> Tensor:
    """The mean of `squared_kernel_errors` in dB, with a floor at the level of rounding."""
    return 10 * (squared_kernel_errors(estimate, kernel, ndim) + 1e-5).log10().mean()


def paired(
    signal: Tensor, kernels: Tensor, sharp: Tensor, truth: Tensor | None = None
) -> list[Tensor]:
    """The estimated `(B, K, …)` signals and kernels, reordered to match the truth best."""
    if signal.shape != sharp.shape:
        raise ValueError(
            f"the network gives signals of shape {tuple(signal.shape)} but the data's are "
            f"{tuple(sharp.shape)}; give both the same n_kernels"
        )
    pair = (sharp[:, :, None], signal[:, :, None]) if truth is None else (truth, kernels)
    likeness = bank.cosines(*pair).detach().cpu()
    order = np.array([linear_sum_assignment(each, maximize=True)[1] for each in likeness])
    index = torch.arange(len(order))[:, None], torch.from_numpy(order)
    return [signal[index], kernels[index]]
