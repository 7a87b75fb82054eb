"""LightningDataModules over MNIST and over a folder of sharp images."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader
from torchvision.datasets import MNIST

from rocotorch import checks, data
from rocotorch.train.datasets import Blur, Blurred, Crops, Digits, Images

_SPLITS = ("train", "val", "test")
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


class BlurDataModule(LightningDataModule):
    """Batches of `(blurred, sharp, kernel)`. A subclass fills `self.images` in `setup`.

    Training blurs are fresh at every draw, in every worker and on every rank. Validation and test
    blurs depend on `seed` and the image's index alone.

    Args:
        blur: `"paper"`, `"motion"`, `"gaussian"` or a `.npy` file of kernels; see `Blur`.
        kernel_size: See `Blur`.
        noise: See `Blur`.
        boundary: See `Blur`.
        batch_size: Per process.
        num_workers: DataLoader workers.
        seed: Fixes the validation and test blurs.
    """

    def __init__(
        self,
        blur: str = "motion",
        kernel_size: tuple[int, int] | None = None,
        noise: float | None = None,
        boundary: str = "circular",
        batch_size: int = 16,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        checks.count("batch_size", batch_size)
        self.blur = Blur(blur, kernel_size, noise, boundary)
        self.batch_size, self.num_workers, self.seed = batch_size, num_workers, seed
        self.images: dict[str, Images] = {}

    def _loader(self, split: str) -> DataLoader[Any]:
        training = split == "train"
        rank = self.trainer.global_rank if training and self.trainer else 0
        seed = (self.seed, _SPLITS.index(split), rank)
        dataset = Blurred(self.images[split], self.blur, seed, fixed=not training)
        return DataLoader(dataset, self.batch_size, shuffle=training, num_workers=self.num_workers)

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")


class MNISTDataModule(BlurDataModule):
    """Blurred MNIST. The last twelfth of the training split is held out for validation.

    Args:
        root: torchvision's root folder. MNIST is downloaded there if it is missing.
        sample: Use the 600 digits that ship in the package instead.
    """

    def __init__(self, root: str = "data", sample: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.root, self.sample = root, sample

    def prepare_data(self) -> None:
        if self.sample:
            return
        try:
            MNIST(self.root, download=True)
        except (RuntimeError, OSError) as error:
            raise RuntimeError(
                f"MNIST is not in {self.root} and could not be downloaded; set root to a folder "
                "that holds MNIST/raw, or set sample=True to use the bundled 600 digits"
            ) from error

    def setup(self, stage: str | None = None) -> None:
        train, test = self._pixels("train"), self._pixels("test")
        cut = len(train) - len(train) // 12
        self.images = {
            "train": Digits(train[:cut]),
            "val": Digits(train[cut:]),
            "test": Digits(test),
        }

    def _pixels(self, split: str) -> torch.Tensor:
        if self.sample:
            return torch.from_numpy(255 * data.digits(split)).round().byte()
        return MNIST(self.root, train=split == "train").data


class FolderDataModule(BlurDataModule):
    """Blurred crops of your own sharp images. A tenth each is held out to validate and to test.

    Args:
        root: A folder of PNG, JPEG or TIFF files, searched recursively.
        crop: The side of the square crops.
        color: Give three channels rather than one.
    """

    def __init__(self, root: str, crop: int = 64, color: bool = False, **options: Any) -> None:
        super().__init__(**options)
        checks.count("crop", crop)
        self.root, self.crop, self.color = root, crop, color

    def setup(self, stage: str | None = None) -> None:
        paths = sorted(
            path
            for path in Path(self.root).rglob("*")
            if path.suffix.lower() in _IMAGE_SUFFIXES and not path.name.startswith(".")
        )
        if len(paths) < len(_SPLITS):
            raise ValueError(
                f"found {len(paths)} PNG, JPEG or TIFF files under {self.root}; "
                "training, validation and testing need at least one each"
            )
        paths = [paths[i] for i in np.random.default_rng(self.seed).permutation(len(paths))]
        held = max(len(paths) // 10, 1)
        parts = paths[2 * held :], paths[:held], paths[held : 2 * held]
        self.images = {
            split: Crops(part, self.crop, self.color)
            for split, part in zip(_SPLITS, parts, strict=True)
        }
