"""LightningDataModules over MNIST, a folder of sharp files, and pairs of blurred and sharp ones."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset
from torchvision.datasets import MNIST

from rocotorch import data, io
from rocotorch.common import checks
from rocotorch.io.reading import PICTURES
from rocotorch.train.blur import Blur
from rocotorch.train.datasets import Blurred, Crops, Digits, Ink, Pairs, Source
from rocotorch.train.files import Scale, listed

Item = TypeVar("Item")
_SPLITS = ("train", "val", "test")
_DIGIT_SIDE, _OTHER_SIDE = 28, 72  # the second holds a small code, or a few words


class SplitDataModule(LightningDataModule):
    """The loaders for a subclass's three datasets. Only training samples are drawn afresh."""

    def __init__(self, batch_size: int, num_workers: int, seed: int) -> None:
        super().__init__()
        checks.count("batch_size", batch_size)
        self.batch_size, self.num_workers, self.seed = batch_size, num_workers, seed
        self.first_step = 0  # of a resumed run, which must not draw the same batches again

    def _dataset(self, split: str, seed: Sequence[int]) -> Dataset[Any]:
        raise NotImplementedError

    def _loader(self, split: str) -> DataLoader[Any]:
        training = split == "train"
        rank = self.trainer.global_rank if training and self.trainer else 0
        seed, order = [self.seed, _SPLITS.index(split), rank], None
        if training and self.first_step:
            seed.append(self.first_step)
            order = torch.Generator().manual_seed(int(np.random.default_rng(seed).integers(2**62)))
        dataset = self._dataset(split, seed)
        return DataLoader(
            dataset,
            batch_size=self.batch_size,
            shuffle=training,
            num_workers=self.num_workers,
            generator=order,
        )

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Cast the batch to the precision that `DeblurModule` computes in, for hooks to see."""
        if self.trainer is None or self.trainer.predicting:  # which needs no truth
            return batch
        unpacked = getattr(self.trainer.lightning_module, "unpacked", None)
        return unpacked(batch) if unpacked else batch

    def _split(self, items: Sequence[Item], root: str, truth: bool = True) -> dict[str, list[Item]]:
        """A tenth each is held out to validate and to test, unless a few files have no `truth`."""
        if not truth and 0 < len(items) < len(_SPLITS):
            return {split: list(items) for split in _SPLITS}
        if len(items) < len(_SPLITS):
            raise ValueError(
                f"found {len(items)} usable files under {root}; training, validation and testing "
                "need at least one each, so point the data's root at a folder of them"
            )
        shuffled = [items[i] for i in np.random.default_rng(self.seed).permutation(len(items))]
        held = max(len(items) // 10, 1)
        parts = shuffled[2 * held :], shuffled[:held], shuffled[held : 2 * held]
        return dict(zip(_SPLITS, parts, strict=True))


def _files(root: str, ndim: int) -> list[Path]:
    return listed(root, PICTURES if ndim == 2 else set(io.SUFFIXES) - set(PICTURES))


def _check_color(color: bool, ndim: int) -> None:
    if color and ndim != 2:
        raise ValueError("color is for pictures; leave it out for signals")


class BlurDataModule(SplitDataModule):
    """Batches of `(blurred, sharp, kernel)`. A subclass fills `self.images` in `setup`.

    Training blurs are fresh at every draw, in every worker and on every rank. Validation and test
    blurs depend on `seed` and the image's index alone.

    Args:
        blur: The name of a family of kernels; or your own, as a file, an array or a function. See
            `Blur`.
        kernel_size: See `Blur`.
        noise: See `Blur`.
        boundary: See `Blur`.
        batch_size: Per process.
        num_workers: DataLoader workers.
        seed: Fixes the validation and test blurs.
        photons: See `Blur`.
        gamma: See `Blur`.
        grain: See `Blur`.
        jpeg: See `Blur`.
        camera_share: See `Blur`.

    Example:
        >>> BlurDataModule("gaussian", (7, 7)).blur.kernel_size
        (7, 7)
    """

    def __init__(
        self,
        blur: Any = "motion",
        kernel_size: tuple[int, ...] | int | None = None,
        noise: float | tuple[float, float] | None = None,
        boundary: str = "circular",
        batch_size: int = 16,
        num_workers: int = 0,
        seed: int = 0,
        photons: float | tuple[float, float] | None = None,
        gamma: float | tuple[float, float] | None = None,
        grain: float | tuple[float, float] | None = None,
        jpeg: float | tuple[float, float] | None = None,
        camera_share: float = 1.0,
    ) -> None:
        super().__init__(batch_size, num_workers, seed)
        camera = {"photons": photons, "gamma": gamma, "grain": grain, "jpeg": jpeg}
        self.is_blurred = blur is None
        if self.is_blurred and any(value is not None for value in (noise, *camera.values())):
            raise ValueError(
                "with blur=None the files are used as they are; drop noise and the camera's options"
            )
        kind = "motion" if blur is None else blur
        self.blur = Blur(kind, kernel_size, noise, boundary, **camera, camera_share=camera_share)
        self.images: dict[str, Source] = {}
        self.sides: Sequence[int] = (1,)

    def _dataset(self, split: str, seed: Sequence[int]) -> Dataset[Any]:
        return Blurred(self.images[split], self.blur, seed, split != "train", self.sides)


class MNISTDataModule(BlurDataModule):
    """Blurred MNIST. The last twelfth of the training split is held out for validation.

    Args:
        root: torchvision's root folder. MNIST is downloaded there if it is missing.
        sample: Use the 600 digits that ship in the package instead.
        other_ink: Make half of the training batches block codes and print, so that what a network
            learns on digits does not spoil it for those.
        **options: Those of `BlurDataModule`. Under a 1D kernel the digits are flattened.

    Example:
        >>> module = MNISTDataModule(sample=True, blur="motion")
        >>> module.setup()
        >>> [tuple(part.shape) for part in next(iter(module.val_dataloader()))]
        [(16, 1, 28, 28), (16, 1, 28, 28), (16, 5, 5)]
    """

    def __init__(
        self, root: str = "data", sample: bool = False, other_ink: bool = False, **options: Any
    ) -> None:
        super().__init__(**options)
        if self.is_blurred:
            raise ValueError("the digits are sharp, so blur cannot be None; name a family of blurs")
        if other_ink and self.blur.geometry.ndim != 2:
            raise ValueError("other_ink draws pictures; give kernel_size two entries")
        self.root, self.sample = root, sample
        self.sides = (_DIGIT_SIDE, _OTHER_SIDE) if other_ink else (_DIGIT_SIDE,)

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
            "train": Ink(train[:cut]),
            "val": Digits(train[cut:]),
            "test": Digits(test),
        }

    def _dataset(self, split: str, seed: Sequence[int]) -> Dataset[Any]:
        sides = self.sides if split == "train" else self.sides[:1]  # digits alone are scored
        return Blurred(self.images[split], self.blur, seed, split != "train", sides)

    def _pixels(self, split: str) -> torch.Tensor:
        if self.sample:
            return torch.from_numpy(255 * data.digits(split)).round().byte()
        return MNIST(self.root, train=split == "train").data


class FolderDataModule(BlurDataModule):
    """Blurred crops of your own sharp files. A tenth each is held out to validate and to test.

    Pictures are brought to [0, 1] by one scale for the folder, and each signal to a peak of one.

    Args:
        root: A folder, searched recursively: for pictures; or, if `kernel_size`
            has one entry, for signals in any other format that `rocotorch.io` reads.
        crop: The side of the crops, or several to draw from. Batches of larger crops are smaller.
        color: Give three channels rather than one.
        augment: Flip, transpose and enlarge the training pictures at random, or reverse signals.
        **options: Those of `BlurDataModule`. With `blur=None` the files are blurred already, and
            batches hold `(y,)` alone, for `supervised=False`.

    Example:
        >>> module = FolderDataModule("my-pictures", crop=48, color=True, boundary="open")
    """

    def __init__(
        self,
        root: str,
        crop: int | list[int] = 64,
        color: bool = False,
        augment: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.sides = crop if isinstance(crop, (list, tuple)) else [crop]
        for side in self.sides:
            checks.count("crop", side)
        if self.is_blurred and augment:
            raise ValueError("with blur=None the files are used as they are; drop augment")
        _check_color(color, self.blur.geometry.ndim)
        self.root, self.crop, self.color, self.augment = root, crop, color, augment

    def setup(self, stage: str | None = None) -> None:
        files = _files(self.root, self.blur.geometry.ndim)
        self.files = self._split(files, self.root, truth=not self.is_blurred)
        self.scale = Scale(files)
        self.images = {
            split: Crops(paths, self.scale, self.color, self.augment, split == "train")
            for split, paths in self.files.items()
        }

    def _dataset(self, split: str, seed: Sequence[int]) -> Dataset[Any]:
        if not self.is_blurred:
            return super()._dataset(split, seed)
        alone, ndim = [(path,) for path in self.files[split]], self.blur.geometry.ndim
        return Pairs(alone, self.scale, self.color, seed, split != "train", self.sides, ndim)


class PairDataModule(SplitDataModule):
    """Batches of `(blurred, sharp)` crops from your own pairs of files, matched by name.

    Args:
        blurred: The folder of blurred files.
        sharp: The folder of their sharp versions, in register with them. Suffixes may differ.
            Without it, batches hold `(y,)` alone, for `supervised=False`.
        crop: The side of the crops.
        color: Give three channels rather than one.
        ndim: 2 for pictures, and 1 for signals.
        batch_size: Per process.
        num_workers: DataLoader workers.
        seed: Fixes the held-out files and their crops.

    Example:
        >>> module = PairDataModule("blurred", "sharp", crop=96, color=True)
    """

    def __init__(
        self,
        blurred: str,
        sharp: str | None = None,
        crop: int = 64,
        color: bool = False,
        ndim: int = 2,
        batch_size: int = 16,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers, seed)
        checks.count("crop", crop)
        if ndim not in (1, 2):
            raise ValueError(f"ndim must be 1 for signals or 2 for pictures, got {ndim!r}")
        _check_color(color, ndim)
        self.roots = (blurred,) if sharp is None else (blurred, sharp)
        self.crop, self.color, self.ndim = crop, color, ndim

    def setup(self, stage: str | None = None) -> None:
        folders = [
            {path.relative_to(root).with_suffix(""): path for path in _files(root, self.ndim)}
            for root in self.roots
        ]
        if alone := sorted(folders[0].keys() ^ folders[-1].keys()):
            raise ValueError(
                f"{(folders[0] | folders[-1])[alone[0]]} has no partner of the same name in the "
                "other folder; add one, or remove it"
            )
        pairs = [tuple(folder[name] for folder in folders) for name in folders[-1]]
        self.scale = Scale(list(folders[-1].values()))
        self.pairs = self._split(pairs, self.roots[0], truth=len(folders) > 1)

    def _dataset(self, split: str, seed: Sequence[int]) -> Dataset[Any]:
        return Pairs(
            self.pairs[split],
            self.scale,
            self.color,
            seed,
            split != "train",
            [self.crop],
            self.ndim,
        )
