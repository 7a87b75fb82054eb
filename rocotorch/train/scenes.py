"""Rendering sharp scenes of print: labels with words, bar codes and block codes, on a surface."""

import functools
import string
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rocotorch.train.datasets import FONTS, LETTERS

_OVERSAMPLING = 2  # labels are drawn this much finer, and then shrunk
_MORE_FONTS = (
    *("DejaVuSerif-Bold", "DejaVuSans-Oblique", "DejaVuSerif-Italic", "DejaVuSansMono-Bold"),
    *("STIXGeneralBol", "STIXGeneralItalic"),
)
_CONTENTS = {"blocks": 0.47, "words": 0.3, "bars": 0.23}  # codes are the harder to restore
# Fraction of the scenes: one upright label under even light, with whole-pixel modules.
_SCANNED = 0.2
_LIGHT_INK = 0.12  # fraction of the labels


class Scenes:
    """Draws scenes from the given font files, and with the given pictures as surfaces."""

    def __init__(self, fonts: Sequence[Path] = (), pictures: Sequence[Path] = ()) -> None:
        import matplotlib

        folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
        bundled = [folder / f"{name}.ttf" for name in (*FONTS, *_MORE_FONTS)]
        # The user's fonts get about half of the lines, however few they are.
        self.fonts = [*bundled, *list(fonts) * max(len(bundled) // max(len(fonts), 1), 1)]
        self.pictures = list(pictures)

    def draw(self, side: int, channels: int, rng: np.random.Generator) -> np.ndarray:
        """A `(channels, side, side)` scene. Glare may exceed one."""
        scanned = rng.random() < _SCANNED
        scene = self._surface(side, channels, rng)
        for count in range(1 if scanned else rng.choice([1, 1, 1, 2, 3]), 0, -1):
            ink, cover = self._label(side, scanned, count == 1, rng)
            paper = rng.uniform(0.45, 0.95) * _tint(channels, 0.15, rng)
            dye = paper.mean() * rng.uniform(0.03, 0.45) * _tint(channels, 0.6, rng)
            if rng.random() < _LIGHT_INK:
                paper, dye = dye, paper
            scene += cover * (paper + ink * (dye - paper) - scene)
        if scanned:
            return scene
        scene *= np.exp(rng.uniform(0, 0.3) * _smooth_noise(side, 3, rng)) * rng.uniform(0.4, 1)
        if rng.random() < 0.1:  # glare
            scene += rng.uniform(0.1, 0.7) * np.clip(_smooth_noise(side, 4, rng) - 0.5, 0, None)
        return scene

    def _surface(self, side: int, channels: int, rng: np.random.Generator) -> np.ndarray:
        if self.pictures and rng.random() < 0.5:
            mode = "RGB" if channels == 3 else "L"
            picture = _picture(self.pictures[rng.integers(len(self.pictures))], mode)
            size = min(*picture.size, int(side * rng.uniform(1, 3)))
            left, top = (int(rng.integers(n - size + 1)) for n in picture.size)
            crop = picture.resize((side, side), box=(left, top, left + size, top + size))
            return np.atleast_3d(np.asarray(crop) / 255).transpose(2, 0, 1).copy()
        texture = sum(_smooth_noise(side, int(rng.integers(3, side // 2)), rng) for _ in range(2))
        if rng.random() < 0.3:  # patches with sharp edges
            texture = np.tanh(4 * texture)
        shade = rng.uniform(0.05, 0.8) * _tint(channels, 0.5, rng)
        return shade * np.exp(0.3 * rng.random() ** 2 * texture)

    def _label(
        self, side: int, scanned: bool, central: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Two `(side, side)` layers: the ink, and where the label covers the surface."""
        size, kind = (
            int(side * rng.uniform(0.55, 1.3)),
            rng.choice([*_CONTENTS], p=[*_CONTENTS.values()]),
        )
        if kind == "words":
            content = self._words(_OVERSAMPLING * size, rng)
        else:
            module = int(rng.choice([2, 3, 3, 3, 4])) if scanned else _log_uniform(2.1, 7, rng)
            content = (_blocks if kind == "blocks" else _bars)(size, module, rng)
        margin = side if scanned and rng.random() < 0.7 else rng.integers(2, 30)
        border = _OVERSAMPLING * int(margin)
        label = Image.new("L", (content.width + 2 * border, content.height + 2 * border), 1)
        label.paste(content.point(lambda value: max(value, 1)), (border, border))

        # The homography from the scene to the label, about their centres.
        angle = 0 if scanned else rng.normal(0, 0.1) + (rng.random() < 0.4) * rng.uniform(0, 1.6)
        angle += np.pi / 2 * rng.choice(4, p=[0.7, 0.1, 0.1, 0.1])
        fine, (cos, sin) = _OVERSAMPLING * side, (np.cos(angle), np.sin(angle))
        tilt = rng.normal(0, 0 if scanned else 0.12 / fine, 2)
        centre = side // 2 + rng.normal(0, side * (0.08 if central else 0.3), 2).round()
        warp = np.array([[cos, -sin, 0], [sin, cos, 0], [*tilt, 1]])
        origin = np.array(label.size) // (2 * _OVERSAMPLING)
        warp = _translation(_OVERSAMPLING * origin) @ warp @ _translation(-_OVERSAMPLING * centre)
        coefficients = (warp / warp[2, 2]).ravel()[:8].tolist()
        warped = label.transform(
            (fine, fine), Image.Transform.PERSPECTIVE, coefficients, Image.Resampling.BILINEAR
        )
        layers = warped, warped.point(lambda value: 255 * (value > 0))
        return np.stack([np.asarray(layer.reduce(_OVERSAMPLING)) for layer in layers]) / 255

    def _words(self, size: int, rng: np.random.Generator) -> Image.Image:
        page, top = Image.new("L", (size, size)), 0.0
        height = round(_OVERSAMPLING * _log_uniform(9, 26 if rng.random() < 0.8 else 80, rng))
        font = _font(self.fonts[rng.integers(len(self.fonts))], height)
        letters = (
            LETTERS if rng.random() < 0.7 else [*string.ascii_uppercase, *string.digits, *"    "]
        )
        while top < max(size - height, 1):
            line = "".join(rng.choice(letters, 2 * size // height + 1))
            ImageDraw.Draw(page).text((0, top), line, 255, font)
            top += height * rng.uniform(1.05, 1.7)
        return page


def _blocks(size: int, module: float, rng: np.random.Generator) -> Image.Image:
    """Random modules, with the three finder patterns of a QR code."""
    count = max(round(size / module), 16)
    bits = rng.integers(2, size=(count, count))
    rings = np.abs(np.indices((8, 8)) - 3).max(0)
    for corner in (bits, bits[::-1], bits[:, ::-1]):
        corner[:8, :8] = np.isin(rings, (0, 1, 3))
    return _enlarged(bits, [round(_OVERSAMPLING * module * count)] * 2)


def _bars(size: int, module: float, rng: np.random.Generator) -> Image.Image:
    """Bars and gaps of one to four modules, about as frequent as in an EAN code."""
    widths = rng.choice(
        [1, 2, 3, 4], max(round(size / module / 1.6), 5) | 1, p=[0.54, 0.25, 0.15, 0.06]
    )
    bits = np.repeat(1 - np.arange(len(widths)) % 2, widths)[None]
    height = _OVERSAMPLING * round(size * rng.uniform(0.5, 1))
    return _enlarged(bits, [round(_OVERSAMPLING * module * bits.size), height])


def _enlarged(bits: np.ndarray, size: Sequence[int]) -> Image.Image:
    modules = Image.fromarray((255 * bits).astype(np.uint8))
    return modules.resize((2 * size[0], 2 * size[1]), Image.Resampling.NEAREST).reduce(2)


def _smooth_noise(side: int, cells: int, rng: np.random.Generator) -> np.ndarray:
    coarse = Image.fromarray(rng.standard_normal((cells, cells), np.float32))
    return np.asarray(coarse.resize((side, side), Image.Resampling.BICUBIC))


def _tint(channels: int, strength: float, rng: np.random.Generator) -> np.ndarray:
    return 1 - (channels > 1) * strength * rng.random((channels, 1, 1))


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _translation(shift: np.ndarray) -> np.ndarray:
    return np.array([[1, 0, shift[0]], [0, 1, shift[1]], [0, 0, 1]])


@functools.lru_cache(1024)
def _font(path: Path, height: int) -> ImageFont.FreeTypeFont:
    try:
        return ImageFont.truetype(path, height, layout_engine=ImageFont.Layout.BASIC)
    except OSError as error:
        raise ValueError(f"cannot read the font {path}; use a TrueType or OpenType file") from error


@functools.lru_cache(256)
def _picture(path: Path, mode: str) -> Image.Image:
    picture = Image.open(path).convert(mode)
    picture.thumbnail((768, 768))  # ample for a surface, and it bounds the cache
    return picture
