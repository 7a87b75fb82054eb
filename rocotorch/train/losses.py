"""Losses in decibels, so that easy and hard samples count alike."""

import torch.nn.functional as F
from torch import Tensor

from rocotorch import metrics


def psnr_loss(estimate: Tensor, sharp: Tensor, ceiling: float = 40) -> Tensor:
    """Minus the mean PSNR of `(B, C, *space)` estimates, with no shift allowed.

    It levels off at `ceiling` dB, or samples that were sharp anyway would rule the gradient.

    Example:
        >>> import torch
        >>> psnr_loss(torch.full((1, 1, 8), 0.1), torch.zeros(1, 1, 8)).round()
        tensor(-20.)
    """
    error = (estimate - sharp).square().flatten(1).mean(1)
    return 10 * (error + 10 ** (-ceiling / 10)).log10().mean()


def signal_loss(estimate: Tensor, sharp: Tensor) -> Tensor:
    """Minus the mean PSNR, at each sample's best circular shift and sign.

    Example:
        >>> import torch
        >>> x = torch.rand(2, 1, 8)
        >>> signal_loss(-x.roll(2, 2), x).round()
        tensor(-90.)
    """
    return psnr_loss(metrics.align(estimate, sharp, sharp.ndim - 2), sharp, ceiling=90)


def kernel_loss(estimate: Tensor, kernel: Tensor) -> Tensor:
    """The squared distance of unit kernels in dB, at the better sign.

    It allows no shift: a shifted kernel loses taps off its window. That keeps the output in place.
    """
    if estimate.shape != kernel.shape:
        raise ValueError(
            f"the network's kernel_size is {tuple(estimate.shape[1:])} but the data's is "
            f"{tuple(kernel.shape[1:])}; make them equal, or set kernel_weight=0"
        )
    cosine = F.cosine_similarity(estimate.flatten(1), kernel.flatten(1))
    # The floor keeps the few kernels that are all but exact from taking over the gradient.
    return 10 * (2 - 2 * cosine.abs() + 1e-2).log10().mean()
