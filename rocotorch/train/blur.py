"""Families of blurs to train on."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from rocotorch import data, io
from rocotorch.common import checks
from rocotorch.common.arrays import as_tensor
from rocotorch.core.convolution import blur
from rocotorch.core.operators import Geometry, extend

_SHARP_SHARE = 0.08  # enough for a network to learn to leave sharp input alone
_FULL_SHARE = 0.25  # the largest shakes are the hardest, so they get more than their turn
_ROUGH_SHARE, _SOFT_SHARE = 0.4, 0.2  # real shakes bend more than motion_kernel, and are thicker


def mixed_shake(kernel_size: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """A random camera shake, of any extent from none to the whole window."""
    longest, chance = max(kernel_size), rng.random()
    if chance < _SHARP_SHARE or longest < 3:
        extent = 1
    elif chance > 1 - _FULL_SHARE:
        extent = longest
    else:
        extent = 2 * int(rng.integers(1, (longest + 1) // 2)) + 1
    sizes = [min(size, extent) for size in kernel_size]
    roughness = rng.uniform(0.3, 1) * (rng.random() < _ROUGH_SHARE)
    kernel = data.motion_kernel(sizes, rng, roughness=roughness)
    before = [whole // 2 - part // 2 for whole, part in zip(kernel_size, sizes, strict=True)]
    after = np.subtract(kernel_size, sizes) - before
    kernel = np.pad(kernel, list(zip(before, after, strict=True)))
    if extent > 1 and rng.random() < _SOFT_SHARE:
        kernel = ndimage.gaussian_filter(kernel, rng.uniform(0.3, 0.8), mode="constant")
    return kernel / kernel.sum()


_KINDS = {
    "paper": (data.random_kernel, (1, 9), 0.0),
    "motion": (data.motion_kernel, (5, 5), 0.01),
    "gaussian": (data.gaussian_kernel, (5, 5), 0.01),
    "mixed": (mixed_shake, (9, 9), 0.01),
}


class Blur:
    """A family of blurs to draw from.

    Args:
        kind: `"paper"`, `"motion"`, `"gaussian"`, `"mixed"` (camera shake of every extent up to
            the window's, none included), or the path of a `.npy` file with your own kernels,
            shaped `(count, *kernel_size)`.
        kernel_size: One entry for signals and two for images. By default `(1, 9)` for `"paper"`,
            `(9, 9)` for `"mixed"`, and else `(5, 5)`.
        noise: The standard deviation of added Gaussian noise, or a range `(low, high)` to draw it
            from, evenly in its logarithm. By default 0 for `"paper"`, and else 0.01.
        boundary: `"circular"`; or `"open"`, where the data modules blur a larger picture and
            then crop it.

    Example:
        >>> blurred, kernel = Blur("motion")(torch.rand(1, 28, 28), np.random.default_rng(0))
        >>> blurred.shape, kernel.shape
        (torch.Size([1, 28, 28]), torch.Size([5, 5]))
    """

    def __init__(
        self,
        kind: str = "motion",
        kernel_size: checks.Size | None = None,
        noise: float | Sequence[float] | None = None,
        boundary: str = "circular",
    ) -> None:
        self.own_kernels = None
        if not str(kind).endswith(".npy"):
            checks.choice("blur (or name a .npy file of kernels)", kind, _KINDS)
        self.draw, usual_size, usual_noise = _KINDS.get(kind, _KINDS["motion"])
        self.kernel_size = checks.kernel_size(kernel_size or usual_size)
        if str(kind).endswith(".npy"):
            self.own_kernels = _read_kernels(kind, len(self.kernel_size))
            self.kernel_size = tuple(self.own_kernels.shape[1:])
        self.noise = usual_noise if noise is None else checks.plain(noise)
        if isinstance(self.noise, list):
            if len(self.noise) != 2 or not 0 < self.noise[0] <= self.noise[1] < math.inf:
                raise ValueError(f"a range of noise is (low, high), both positive; got {noise!r}")
        else:
            checks.number("noise", self.noise, allow_zero=True)
        self.boundary, self.geometry = boundary, Geometry(self.kernel_size, boundary)

    def __call__(self, sharp: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Blur `(C, *space)` data, continued past an open edge, and return it with the kernel."""
        return self.of_larger(extend(sharp, self.geometry, "replicate"), rng)

    def of_larger(self, sharp: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Blur sharp data that has `geometry.margins` around it. The result has no margins."""
        if self.own_kernels is None:
            kernel = torch.from_numpy(self.draw(self.kernel_size, rng)).to(sharp)
        else:
            kernel = self.own_kernels[rng.integers(len(self.own_kernels))].to(sharp)
        checks.kernel_fits(self.kernel_size, sharp.shape)
        level = self.noise
        if isinstance(level, list):
            level = math.exp(rng.uniform(*np.log(level)))
        blurred = blur(sharp, kernel, self.geometry)
        noise = torch.from_numpy(level * rng.standard_normal(blurred.shape)).to(sharp)
        return blurred + noise, kernel


def _read_kernels(path: str, ndim: int) -> Tensor:
    kernels = as_tensor(io.read(path).values, str(path))
    if kernels.ndim not in (ndim, ndim + 1) or not kernels.isfinite().all():
        raise ValueError(f"{path} must hold finite kernels of {ndim} axes, after one for the count")
    return kernels.reshape(-1, *kernels.shape[-ndim:])
