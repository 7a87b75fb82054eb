"""Kernel initialisers: modules from data `(B, C, *space)` to a first kernel."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rocotorch import checks
from rocotorch.nn.blocks import CONVOLUTIONS, Seeded, one_channel_each

_ZERO = 2e-6  # of the peak: float32 rounding, with room for an FFT
_NULL = 1e-11  # of the largest eigenvalue: the square of that rounding, with room


class KernelNet(nn.Module):
    """Guess the kernel `(B, *kernel_size)` from the data `(B, C, *space)`, at any size.

    Args:
        kernel_size: Taps per axis.
        width: Feature channels.
        nonnegative_kernel: Give positive taps that sum to one.
        seed: For the initial weights.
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
        features = self.features(one_channel_each(y)).unflatten(0, y.shape[:2])
        taps = self.head(features.flatten(3).to(y.dtype).mean((1, 3))).to(y.dtype)
        if self.nonnegative_kernel:
            taps = taps.softmax(1)
        return taps.unflatten(1, self.kernel_size)


class CommonFactor(nn.Module):
    """Read a kernel along the last axis off noise-free data with an empty background.

    A stretch of y with a zero on each side is a whole convolution, so as a polynomial it is a
    multiple of h. The kernel is the one whose shifts are orthogonal to all that such stretches
    are orthogonal to. Nothing is learned and no gradient flows. Data without such stretches,
    noisy data included, gives the identity kernel. The sign suits a non-negative signal.

    Args:
        kernel_size: Taps per axis, 1 on every axis but the last.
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
        taps = self.kernel_size[-1]
        length = 3 * taps
        rows = y.detach().double().reshape(y.shape[0], -1, y.shape[-1])
        rows = rows / rows.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
        # Replicating keeps a stretch that runs off the edge from looking whole.
        windows = F.pad(rows, [length, length], mode="replicate").unfold(2, length + 2, 1)
        whole = (windows[..., :1].abs() < _ZERO) & (windows[..., -1:].abs() < _ZERO)
        stretches = (windows[..., 1:-1] * whole).flatten(1, 2)

        values, vectors = torch.linalg.eigh(stretches.mT @ stretches)
        null = vectors * (values < _NULL * values[:, -1:]).unsqueeze(1)
        shifts = null[..., :taps].mT.unfold(2, taps, 1).flatten(1, 2)
        # Among kernels that fit equally well, prefer the one nearest the centre.
        distance = torch.arange(taps, dtype=rows.dtype, device=y.device) - taps // 2
        cost = shifts.mT @ shifts + torch.diag(1e-10 * distance.square())
        kernel = torch.linalg.eigh(cost).eigenvectors[..., 0]
        flipped = kernel.sum(1, keepdim=True) * rows.sum((1, 2)).unsqueeze(1) < 0
        return torch.where(flipped, -kernel, kernel).to(y.dtype).unflatten(1, self.kernel_size)
