"""Kernel initialisers: modules from data `(B, C, *space)` to a first kernel."""

import math

import torch
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core.common_factor import common_factor, quiet_level
from rocotorch.legacy.edge_kernel import edge_kernel
from rocotorch.unrolled.blocks import CONVOLUTIONS, Seeded, one_channel_each


class KernelNet(nn.Module):
    """Guess the kernel `(B, *kernel_size)` from the data `(B, C, *space)`, at any size.

    Args:
        kernel_size: Taps per axis.
        width: Feature channels.
        nonnegative_kernel: Give positive taps that sum to one.
        seed: The seed of the initial weights.

    Example:
        >>> KernelNet((5, 5))(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 5, 5])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        width: int = 48,
        nonnegative_kernel: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.kernel_size = checks.kernel_size(kernel_size)
        checks.count("width", width)
        self.config = {
            "kernel_size": self.kernel_size,
            "width": width,
            "nonnegative_kernel": nonnegative_kernel,
        }
        self.nonnegative_kernel = nonnegative_kernel
        make, conv = Seeded(seed), CONVOLUTIONS[len(self.kernel_size)]
        window = [max(size | 1, 3) for size in self.kernel_size]
        # Without biases an empty background gives no features, so its extent does not matter.
        self.features = nn.Sequential(
            make(conv, 1, width, window, padding="same", bias=False, gain=1.4),
            nn.ReLU(),
            make(conv, width, width, 3, stride=2, padding=1, bias=False, gain=1.4),
            nn.ReLU(),
            make(conv, width, width, 3, padding=1, bias=False, gain=1.4),
            nn.ReLU(),
            make(conv, width, 2 * width, 3, stride=2, padding=1, bias=False, gain=1.4),
            nn.ReLU(),
        )
        self.head = nn.Sequential(
            nn.LayerNorm(2 * width, eps=1e-8),
            make(nn.Linear, 2 * width, 4 * width, gain=1.4),
            nn.GELU(),
            make(nn.Linear, 4 * width, math.prod(self.kernel_size), gain=0.3),
        )

    def forward(self, y: Tensor) -> Tensor:
        """The guessed kernel of each sample."""
        features = self.features(one_channel_each(y)).unflatten(0, y.shape[:2])
        taps = self.head(features.flatten(3).to(y.dtype).mean((1, 3))).to(y.dtype)
        if self.nonnegative_kernel:
            taps = taps.softmax(1)
        return taps.unflatten(1, self.kernel_size)


class EdgeKernel(nn.Module):
    """Find a photograph's kernel from its edges, coarse to fine, as `preset="photo"` does.

    Nothing is learned and no gradient flows. It runs in PyTorch on the input's device. The kernel
    is non-negative and sums to one, and it falls back toward an impulse where the evidence is weak.

    Args:
        kernel_size: Taps per axis.

    Shape:
        `(B, C, *space)` in, and `(B, *kernel_size)` out.

    Example:
        >>> EdgeKernel((5, 5))(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 5, 5])
    """

    def __init__(self, kernel_size: checks.Size) -> None:
        super().__init__()
        self.kernel_size = checks.kernel_size(kernel_size)
        self.config = {"kernel_size": self.kernel_size}

    def forward(self, y: Tensor) -> Tensor:
        """The kernel of each picture."""
        return edge_kernel(y.detach(), list(self.kernel_size))


class CommonFactor(nn.Module):
    """Read a kernel along the last axis off data with an empty background, noisy or not.

    A stretch of y between quiet gaps is a whole convolution, so as a polynomial it is a multiple of
    h, and h is the stretches' approximate common factor. Nothing is learned and no gradient flows.
    Data without such stretches gives the identity kernel. The sign suits a non-negative signal.
    It runs on the CPU.

    Args:
        kernel_size: Taps per axis, 1 on every axis but the last.

    Shape:
        `(B, C, *space)` in, and `(B, *kernel_size)` out.

    Example:
        >>> y = torch.zeros(1, 1, 40)
        >>> y[..., 20:23] = torch.tensor([1, 2, 2])
        >>> CommonFactor(3)(y).round(decimals=2)
        tensor([[0.3300, 0.6700, 0.6700]])
    """

    def __init__(self, kernel_size: checks.Size) -> None:
        super().__init__()
        self.kernel_size = checks.kernel_size(kernel_size)
        if math.prod(self.kernel_size[:-1]) > 1:
            raise ValueError(
                f"CommonFactor needs a kernel along the last axis, such as (1, 9); for "
                f"{self.kernel_size}, use KernelNet"
            )
        self.config = {"kernel_size": self.kernel_size}

    def forward(self, y: Tensor) -> Tensor:
        """The kernel of each sample, at unit norm."""
        taps = self.kernel_size[-1]
        if y.is_meta:
            return y.new_empty(y.shape[0], *self.kernel_size)
        # It needs double precision, which some GPUs lack.
        rows = y.detach().cpu().double().reshape(y.shape[0], -1, y.shape[-1])
        rows = rows / rows.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
        kernel = common_factor(rows, taps, quiet_level(rows), 3 * taps)[0]
        flipped = kernel.sum(1, keepdim=True) * rows.sum((1, 2)).unsqueeze(1) < 0
        return (
            torch.where(flipped, -kernel, kernel)
            .to(y.dtype)
            .to(y.device)
            .unflatten(1, self.kernel_size)
        )
