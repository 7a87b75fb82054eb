"""Sharp images, blurred as they are drawn."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from rocotorch import checks, data, io
from rocotorch.arrays import as_tensor, convolve
from rocotorch.operators import BOUNDARIES

_KINDS = {
    "paper": (data.random_kernel, (1, 9), 0.0),
    "motion": (data.motion_kernel, (5, 5), 0.01),
    "gaussian": (data.gaussian_kernel, (5, 5), 0.01),
}


class Blur:
    """A family of blurs to draw from.

    Args:
        kind: `"paper"`, `"motion"`, `"gaussian"`, or the path of a `.npy` file with your own
            kernels, shaped `(count, height, width)`.
        kernel_size: By default `(1, 9)` for `"paper"`, and else `(5, 5)`.
        noise: The standard deviation of added Gaussian noise. By default 0 for `"paper"`, and
            else 0.01.
        boundary: `"circular"`, or `"open"`, where the image is taken as black past its edges.
    """

    def __init__(
        self,
        kind: str = "motion",
        kernel_size: tuple[int, int] | None = None,
        noise: float | None = None,
        boundary: str = "circular",
    ) -> None:
        checks.choice("boundary", boundary, BOUNDARIES)
        self.own_kernels = None
        if str(kind).endswith(".npy"):
            self.own_kernels = _read_kernels(kind)
        else:
            checks.choice("blur (or name a .npy file of kernels)", kind, _KINDS)
        self.draw, usual_size, usual_noise = _KINDS.get(kind, _KINDS["motion"])
        self.kernel_size = checks.kernel_size(kernel_size or usual_size)
        self.noise = usual_noise if noise is None else noise
        checks.number("noise", self.noise, allow_zero=True)
        self.boundary = boundary

    def __call__(self, sharp: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Blur a `(C, H, W)` image, and return it with the kernel."""
        if self.own_kernels is None:
            kernel = torch.from_numpy(self.draw(self.kernel_size, rng)).to(sharp)
        else:
            kernel = self.own_kernels[rng.integers(len(self.own_kernels))].to(sharp)
        noise = torch.from_numpy(self.noise * rng.standard_normal(sharp.shape)).to(sharp)
        return convolve(sharp, kernel, boundary=self.boundary) + noise, kernel


def _read_kernels(path: str) -> Tensor:
    kernels = as_tensor(io.read(path).values, str(path))
    if kernels.ndim not in (2, 3) or not kernels.isfinite().all():
        raise ValueError(f"{path} must hold finite kernels shaped (count, height, width)")
    return kernels.reshape(-1, *kernels.shape[-2:])


class Images(Protocol):
    def __len__(self) -> int: ...

    def draw(self, index: int, rng: np.random.Generator) -> Tensor:
        """A sharp `(C, H, W)` image in [0, 1]."""


class Digits:
    """Digits held in memory as bytes."""

    def __init__(self, pixels: Tensor) -> None:
        self.pixels = pixels

    def __len__(self) -> int:
        return len(self.pixels)

    def draw(self, index: int, rng: np.random.Generator) -> Tensor:
        return self.pixels[index].unsqueeze(0) / 255


class Crops:
    """Random square crops of image files."""

    def __init__(self, paths: Sequence[Path], side: int, color: bool) -> None:
        self.paths, self.side, self.color = paths, side, color

    def __len__(self) -> int:
        return len(self.paths)

    def draw(self, index: int, rng: np.random.Generator) -> Tensor:
        path = self.paths[index]
        recording = io.read(path)
        pixels = recording.values / recording.white
        if pixels.ndim != 2 + (recording.channel_axis is not None):
            raise ValueError(f"{path} is a stack; keep only single images in the folder")
        if min(pixels.shape[:2]) < self.side:
            raise ValueError(f"{path} is smaller than crop={self.side}; lower crop or remove it")
        top, left = (rng.integers(n - self.side + 1) for n in pixels.shape[:2])
        patch = np.atleast_3d(pixels)[top : top + self.side, left : left + self.side]
        image = torch.tensor(patch, dtype=torch.float32).movedim(2, 0)
        return image.expand(3, -1, -1) if self.color else image.mean(0, keepdim=True)


class Blurred(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """`(blurred, sharp, kernel)` triples. With `fixed`, an index always gives the same one."""

    def __init__(self, images: Images, blur: Blur, seed: Sequence[int], fixed: bool) -> None:
        self.images, self.blur, self.seed, self.fixed = images, blur, seed, fixed

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        # DataLoader seeds torch anew for each worker and epoch; `seed` tells the ranks apart.
        fresh = 0 if self.fixed else int(torch.randint(2**62, ()))
        rng = np.random.default_rng([*self.seed, index, fresh])
        sharp = self.images.draw(index, rng)
        blurred, kernel = self.blur(sharp, rng)
        return blurred, sharp, kernel
