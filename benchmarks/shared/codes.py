"""Real photographs of codes, and whether zxing-cpp reads them."""

from pathlib import Path

import numpy as np
from PIL import Image

CROP_SIDE, BARCODE_ZOOM = 160, 1.5
Code = tuple[np.ndarray, str | None]  # a grey picture in [0, 1], and its text if that is known


def real_codes(data: Path) -> dict[str, list[Code]]:
    """The three sets of `data/codes`, prepared as docs/benchmarks.md defines."""
    folder = data / "codes"
    sets = {name: _barcodes(folder / name) for name in ("soft-bars", "bars")}
    return {"qr": _qr_crops(folder / "qr"), **sets}


def _qr_crops(folder: Path) -> list[Code]:
    crops: list[Code] = []
    for path in sorted(folder.glob("*.jpg")):
        lines = path.with_suffix(".txt").read_text().splitlines()
        numbers = [float(word) for line in lines if line[:1].isdigit() for word in line.split()]
        for corners in np.reshape(numbers, (-1, 4, 2)):
            low, high = corners.min(0), corners.max(0)
            centre, reach = (low + high) / 2, 0.7 * (high - low).max()
            crop = Image.open(path).convert("L").crop((*(centre - reach), *(centre + reach)))
            crops.append((np.asarray(crop.resize((CROP_SIDE,) * 2, Image.LANCZOS)) / 255, None))
    return crops


def _barcodes(folder: Path) -> list[Code]:
    codes: list[Code] = []
    for path in sorted(folder.glob("*.png")):
        picture = Image.open(path).convert("L")
        picture = picture.resize([round(BARCODE_ZOOM * n) for n in picture.size], Image.BICUBIC)
        codes.append((np.asarray(picture) / 255, path.with_suffix(".txt").read_text().strip()))
    return codes


def is_read(picture: np.ndarray, text: str | None) -> bool:
    """Whether the stretched picture gives the text, at its own size or enlarged twice."""
    import zxingcpp

    assert np.isfinite(picture).all()
    low, high = np.percentile(picture, [0.5, 99.5])
    pixels = Image.fromarray(np.uint8((255 * ((picture - low) / (high - low)).clip(0, 1)).round()))
    sizes = pixels, pixels.resize([2 * n for n in pixels.size], Image.BICUBIC)
    found = [code.text for each in sizes for code in zxingcpp.read_barcodes(each)]
    # A UPC code is an EAN code with a leading zero.
    return any(text is None or each.lstrip("0") == text.lstrip("0") for each in found)
