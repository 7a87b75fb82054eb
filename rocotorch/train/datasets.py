"""Datasets of sharp data that is blurred as it is drawn, and of pairs that are blurred already."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import Dataset

from rocotorch import data
from rocotorch.core.operators import crop, extend, last_axes
from rocotorch.train import files
from rocotorch.train.blur import Blur

Sample = tuple[Tensor, ...]
_LARGE_PICTURE = 2**19  # pixels; converting a smaller one whole takes under a millisecond or two
_CROPS_PER_DECODING, _MOST_FILES_WITH_SPARES = 16, 512  # under 400 MB of spare crops
_FEWEST_CROPS = 64  # in an epoch of recordings, which are often few and long
_ZOOMED_FRACTION, _MOST_ZOOM = 0.4, 1.7  # many sharp photographs are softer than downscaled ones
# Codes are the harder, above all at three pixels.
_CODE_FRACTION, _MODULE_PIXELS = 0.6, (2, 3, 3, 3, 4)
LETTERS = list("eeeettaaooiinnsshrrdlcumwfgypbvk.,TAS1       ")  # about as often as in English
FONTS = "DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "DejaVuSans-Bold", "STIXGeneral"


class Source(Protocol):
    """Anything that sharp training data can be drawn from."""

    def __len__(self) -> int: ...

    def draw(self, index: int, rng: np.random.Generator, side: int, blur: Blur) -> Tensor:
        """Sharp `(C, *space)` data of this `side`, with the margins that `blur` needs."""


class Digits:
    """Digits held in memory as bytes. They keep their size, and lie on black."""

    def __init__(self, pixels: Tensor) -> None:
        self.pixels = pixels

    def __len__(self) -> int:
        return len(self.pixels)

    def draw(self, index: int, rng: np.random.Generator, side: int, blur: Blur) -> Tensor:
        digit = self.pixels[index].unsqueeze(0).float() / 255
        digit = digit.flatten(1) if blur.geometry.ndim == 1 else digit
        return F.pad(digit, [side for pair in blur.geometry.margins[::-1] for side in pair])


class Ink(Digits):
    """Digits; or at any other side, a block code or lines of random letters."""

    def draw(self, index: int, rng: np.random.Generator, side: int, blur: Blur) -> Tensor:
        if side == self.pixels.shape[-1]:
            return super().draw(index, rng, side, blur)
        if rng.random() < _CODE_FRACTION:
            picture = data.block_code(side, int(rng.choice(_MODULE_PIXELS)), rng)
            return extend(torch.from_numpy(picture).float()[None], blur.geometry)
        lines = "\n".join("".join(rng.choice(LETTERS, side // 3)) for _ in range(side // 8))
        grid: Any = blur.geometry.grid((side, side))
        height, font, margin = int(rng.integers(12, 33)), rng.choice(FONTS), rng.integers(-9, 16)
        return torch.from_numpy(data.printed(lines, grid, height, font, int(margin))).float()[None]


def _window(
    path: Path, shape: Sequence[int], sides: Sequence[int], rng: np.random.Generator
) -> tuple[slice, ...]:
    if any(n < side for n, side in zip(shape, sides, strict=True)):
        raise ValueError(f"{path} is smaller than crop={min(sides)}; lower crop or remove it")
    corner = [rng.integers(n - side + 1) for n, side in zip(shape, sides, strict=True)]
    return last_axes(slice(c, c + side) for c, side in zip(corner, sides, strict=True))


def _in_channels(values: Tensor, color: bool, track: int) -> Tensor:
    """An image in grey or in colour; or one of a file's signals."""
    if values.ndim == 2:
        return values[track % len(values), None]
    return values.expand(3, -1, -1) if color else values.mean(0, keepdim=True)


class Crops:
    """Random crops of sharp files."""

    def __init__(
        self, paths: Sequence[Path], scale: files.Scale, color: bool, augment: bool, training: bool
    ) -> None:
        self.paths, self.scale, self.color = paths, scale, color
        self.augment, self.training = augment and training, training
        self._spare_crops: dict[tuple[Any, ...], list[tuple[Tensor, float]]] = {}

    def __len__(self) -> int:
        return len(self.paths)

    def draw(self, index: int, rng: np.random.Generator, side: int, blur: Blur) -> Tensor:
        path, ndim = self.paths[index], blur.geometry.ndim
        wanted = blur.geometry.grid([side] * ndim)
        values, white = self._region(path, wanted, rng)
        values = self.scale(values, white, values)
        values = _in_channels(values, self.color, int(rng.integers(2**31)))
        if self.augment and ndim == 2:
            values = _augmented(values, rng)
        elif self.augment and rng.random() < 0.5:
            values = values.flip(1)
        # A file with no room for the margins is continued past its edges.
        sides = [max(min(n, w), side) for n, w in zip(values.shape[1:], wanted, strict=True)]
        patch = values[_window(path, values.shape[1:], sides, rng)]
        short = [w - n for w, n in zip(wanted[::-1], sides[::-1], strict=True)]
        return F.pad(patch, [p for n in short for p in (n // 2, n - n // 2)], mode="replicate")

    def _region(
        self, path: Path, sides: Sequence[int], rng: np.random.Generator
    ) -> tuple[Tensor, float]:
        """A small file whole, or a crop of a large picture; and its value of white.

        Decoding a large picture is slow, so training cuts crops for its next visits too.
        """
        key = path, *sides
        if spare := self._spare_crops.pop(key, None):
            crops = spare
        else:
            values, white = files.read(path, len(sides))
            if len(sides) == 1 or values[0].numel() < _LARGE_PICTURE:
                return values, white
            sides = np.minimum(sides, values.shape[1:]).tolist()
            stores = self.training and len(self._spare_crops) < _MOST_FILES_WITH_SPARES
            count = _CROPS_PER_DECODING if stores else 1
            windows = [_window(path, values.shape[1:], sides, rng) for _ in range(count)]
            crops = [(values[window].clone(), white) for window in windows]
        if len(crops) > 1:
            self._spare_crops[key] = crops[1:]
        return crops[0]


def _augmented(image: Tensor, rng: np.random.Generator) -> Tensor:
    image = image.flip([axis for axis in (1, 2) if rng.random() < 0.5])
    image = image.mT if rng.random() < 0.5 else image
    if rng.random() < _ZOOMED_FRACTION:
        zoom = rng.uniform(1, _MOST_ZOOM)
        image = F.interpolate(image[None], scale_factor=zoom, mode="bicubic")[0].clamp(0, 1)
    return image


class Seeded(Dataset[Sample]):
    """A dataset of random samples. With `fixed`, an index always gives the same one.

    Each batch has one of the `sides`. A larger side gets fewer samples, so all batches cost alike.
    """

    def __init__(self, seed: Sequence[int], fixed: bool, sides: Sequence[int], ndim: int) -> None:
        self.seed, self.fixed, self.sides, self.ndim = seed, fixed, sides, ndim

    def sample(self, index: int, rng: np.random.Generator, side: int) -> Sample:
        """One sample of this `side`, drawn with this generator."""
        raise NotImplementedError

    def _generator(self, index: int) -> np.random.Generator:
        # DataLoader seeds torch anew for each worker and epoch; `seed` tells the ranks apart.
        fresh = 0 if self.fixed else int(torch.randint(2**62, ()))
        return np.random.default_rng([*self.seed, index, fresh])

    def largest(self, index: int) -> Sample:
        """A sample of the largest side. An index past the end gives a new one of the same file."""
        return self.sample(index % len(self), self._generator(index), max(self.sides))  # type: ignore[arg-type]

    def __getitem__(self, index: int) -> Sample:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Sample]:
        side = self.sides[int(self._generator(indices[0]).integers(len(self.sides)))]
        count = math.ceil(len(indices) * (min(self.sides) / side) ** (0.75 * self.ndim))
        return [self.sample(index, self._generator(index), side) for index in indices[:count]]


class Blurred(Seeded):
    """A dataset of `(blurred, sharp, kernel)` triples."""

    def __init__(
        self, source: Source, blur: Blur, seed: Sequence[int], fixed: bool, sides: Sequence[int]
    ) -> None:
        super().__init__(seed, fixed, sides, blur.geometry.ndim)
        self.source, self.blur = source, blur

    def __len__(self) -> int:
        return len(self.source)

    def sample(self, index: int, rng: np.random.Generator, side: int) -> Sample:
        sharp = self.source.draw(index, rng, side, self.blur)
        blurred, kernel = self.blur.of_larger(sharp, rng)
        return blurred, crop(sharp, self.blur.geometry), kernel


class Pairs(Seeded):
    """A dataset of `(blurred, sharp)` crops from pairs of files, or `(blurred,)` from lone ones."""

    def __init__(
        self,
        paths: Sequence[tuple[Path, ...]],
        scale: files.Scale,
        color: bool,
        seed: Sequence[int],
        fixed: bool,
        sides: Sequence[int],
        ndim: int,
    ) -> None:
        super().__init__(seed, fixed, sides, ndim)
        self.paths, self.scale, self.color = paths, scale, color

    def __len__(self) -> int:
        alone = len(self.paths[0]) == 1
        return max(len(self.paths), _FEWEST_CROPS) if alone else len(self.paths)

    def sample(self, index: int, rng: np.random.Generator, side: int) -> Sample:
        paths = self.paths[index % len(self.paths)]
        both = [files.read(path, self.ndim, gaps=len(paths) == 1) for path in paths]
        last, white = both[-1]
        if both[0][0].shape[1:] != last.shape[1:]:
            raise ValueError(f"{paths[0]} and {paths[1]} differ in size; a pair must be registered")
        window = _window(paths[-1], last.shape[1:], [side] * self.ndim, rng)
        track = int(rng.integers(2**31))
        crops = [values[window] * (white / own_white) for values, own_white in both]
        return tuple(_in_channels(self.scale(c, white, last), self.color, track) for c in crops)
