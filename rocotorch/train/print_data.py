"""`PrintDataModule`: rendered scenes of print, as a camera would photograph them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch.utils.data import Dataset

from rocotorch import data
from rocotorch.common import checks
from rocotorch.core.convolution import blur
from rocotorch.core.operators import Geometry, crop
from rocotorch.io.reading import PICTURES
from rocotorch.train import files
from rocotorch.train.camera import Camera
from rocotorch.train.datamodules import SplitDataModule
from rocotorch.train.datasets import Sample, Seeded
from rocotorch.train.scenes import Scenes

_SCENES = {"train": 100_000, "val": 256, "test": 512}  # in an epoch
# Long motion blurs vary the most and take the longest to learn.
_BLURS = {"none": 0.07, "defocus": 0.33, "motion": 0.6}
_NOISE = 0.002, 0.03  # standard deviations, with white at one
_PADDED = 0.06  # fraction of the scenes


def camera_blur(kernel_size: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """No blur, a defocus, or a motion blur of any extent up to the window's."""
    kind, widest = rng.choice([*_BLURS], p=[*_BLURS.values()]), max(kernel_size)
    if kind == "motion":
        extent = min(2 * int(rng.triangular(1.5, 0.4 * widest + 1.5, widest / 2 + 1.5)) + 1, widest)
        sizes = np.minimum(kernel_size, extent).tolist()
        path = data.line_kernel(sizes, rng)
        if rng.random() < 0.85:
            path = data.motion_kernel(sizes, rng, roughness=rng.random() * (rng.random() < 0.25))
        before = [whole // 2 - part // 2 for whole, part in zip(kernel_size, sizes, strict=True)]
        kernel = np.pad(path, np.c_[before, np.subtract(kernel_size, sizes) - before])
    else:
        radius = 0.5 if kind == "none" else rng.uniform(0.8, max(0.46 * widest, 1))
        kernel = data.defocus_kernel(kernel_size, radius=radius)
    if kind != "none" and rng.random() < (0.35 if kind == "motion" else 0.6):  # a soft lens
        kernel = ndimage.gaussian_filter(kernel, rng.uniform(0.3, 1.3), mode="constant")
    return kernel / kernel.sum()


class PrintDataModule(SplitDataModule):
    """Batches of `(blurred, sharp, kernel)`: rendered labels of words and codes, photographed.

    A scene has up to three labels in perspective, on a textured surface and under uneven lighting,
    sometimes with glare or padding. It is blurred by defocus or by motion, or left sharp. The
    camera adds a tone curve with a gamma of up to 2.4, noise, and sometimes JPEG compression.

    Args:
        kernel_size: The window of the blurs.
        crop: The side of the scenes, or several to draw from. Batches of larger ones are smaller.
        color: Give three channels rather than one.
        fonts: A folder of your own TrueType or OpenType fonts, to use beside Matplotlib's.
        pictures: A folder of your own sharp pictures, to use as half of the surfaces.
        batch_size: Per process.
        num_workers: DataLoader workers.
        seed: Fixes the validation and test scenes.

    Example:
        >>> [tuple(part.shape) for part in next(iter(PrintDataModule().val_dataloader()))]
        [(8, 1, 82, 82), (8, 1, 82, 82), (8, 15, 15)]
    """

    def __init__(
        self,
        kernel_size: tuple[int, ...] = (15, 15),
        crop: int | list[int] = 82,
        color: bool = False,
        fonts: str | None = None,
        pictures: str | None = None,
        batch_size: int = 8,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers, seed)
        self.geometry = Geometry(checks.kernel_size(kernel_size))
        checks.two_axes(self.geometry.kernel_size)
        self.sides = crop if isinstance(crop, (list, tuple)) else [crop]
        for side in self.sides:
            checks.count("crop", side, least=16)
        self.channels = 3 if color else 1
        self.scenes = Scenes(_listed(fonts, (".ttf", ".otf")), _listed(pictures, PICTURES))

    def _dataset(self, split: str, seed: Sequence[int]) -> Dataset[Any]:
        return _Photographs(self, seed, split)


def _listed(folder: str | None, suffixes: Sequence[str]) -> list[Path]:
    if folder is None:
        return []
    if not (found := files.listed(folder, suffixes)):
        raise ValueError(f"{folder} holds no {suffixes[0]} or similar files; check the path")
    return found


class _Photographs(Seeded):
    def __init__(self, module: PrintDataModule, seed: Sequence[int], split: str) -> None:
        super().__init__(seed, split != "train", module.sides, 2)
        self.scenes, self.geometry, self.channels = module.scenes, module.geometry, module.channels
        self.count = _SCENES[split]

    def __len__(self) -> int:
        return self.count

    def sample(self, index: int, rng: np.random.Generator, side: int) -> Sample:
        geometry = self.geometry
        height, width = geometry.grid((side, side))
        scene = self.scenes.draw(max(height, width), self.channels, rng)[:, :height, :width]
        sharp = torch.tensor(scene, dtype=torch.float32)
        kernel = torch.tensor(camera_blur(geometry.kernel_size, rng), dtype=torch.float32)
        processed = rng.random() < 0.6  # by a camera's own software
        camera = Camera(
            noise=(_NOISE[0], _NOISE[1] / 2) if processed else (2 * _NOISE[0], _NOISE[1]),
            gamma=(1.0, 2.4) if processed else None,
            grain=(0.3, 0.9) if processed and rng.random() < 0.4 else None,
            jpeg=(60, 95) if processed and rng.random() < 0.4 else None,
        )
        blurred = camera.record(sharp, lambda light: blur(light, kernel, geometry), rng)
        blurred, sharp = (part.clamp(0, 1) for part in (blurred, crop(sharp, geometry)))
        if rng.random() < _PADDED:
            axis, length = int(rng.integers(1, 3)), int(rng.integers(3, side // 3))
            first, value = int(rng.choice([0, side - length])), float(rng.random() < 0.25)
            for part in (blurred, sharp):
                part.narrow(axis, first, length).fill_(value)
        return blurred, sharp, kernel
