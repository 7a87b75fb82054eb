"""Reading and writing TIFF pictures and stacks, with their axes and calibration."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from rocotorch.io import pixels
from rocotorch.io.recording import Recording, Unusable, Wanted, check_size, choose

_THUMBNAIL = 1 / 4  # fraction of the largest page's pixels, at most
_PROFILE_TAG = 34675  # the ICC colour profile
_ONE_READER = threading.Lock()
_IMAGEJ_KEYS = ("unit", "spacing", "finterval", "fps", "tunit", "yunit", "zunit")


def read_tiff(path: Path, wanted: Wanted) -> Recording:
    """Read a picture or a stack of them from a TIFF file."""
    with _damage_raises(), tifffile.TiffFile(path) as tiff:
        chosen, notes = _series(tiff, wanted.variable)
        check_size((len(chosen), *chosen[0].shape))
        if missing := sum(page is None for each in chosen if tiff.is_ome for page in each.pages):
            raise Unusable(  # tifffile would fill them with zeros
                f"{missing} of the frames that it declares are missing; put its companion files "
                "beside it, or export it again"
            )
        values, axes, page = chosen[0].asarray(), chosen[0].axes, chosen[0].keyframe
        if len(chosen) > 1:
            values, axes = np.stack([each.asarray() for each in chosen]), "Q" + axes
        if "S" in axes:
            values, axes = np.moveaxis(values, axes.index("S"), -1), axes.replace("S", "") + "S"
        values, white, note = _as_intensity(values, page, tiff.is_imagej or tiff.is_ome)
        axes = axes.removesuffix("S") + "S" * (values.ndim > len(axes.removesuffix("S")))
        orientation = int(page.tags.valueof("Orientation", 1))
        metadata = _calibration(tiff, page, [each is chosen[0] for each in tiff.series].index(True))
    axes = "".join(letter if letter in "TZCYXS" else "Q" for letter in axes)
    return Recording(
        pixels.upright(values, axes, orientation),
        "tiff",
        white=white,
        channel_axis=-1 if "S" in axes else None,
        axes=axes,
        metadata=metadata,
        notes=(*notes, *note),
    )


def write_tiff(path: Path, signal: np.ndarray, source: Recording) -> None:
    """Write a TIFF of the same kind as the input, with its axes and its pixel size."""
    options = {key: value for key, value in source.metadata.items() if key != "format"}
    if profile := options.pop("icc_profile", None):
        options["extratags"] = [(_PROFILE_TAG, "B", len(profile), profile, True)]
    axes = source.axes
    if options.get("imagej") or options.get("ome"):  # they have no letter for an unnamed axis
        for letter in "ZT":
            axes = axes if letter in axes else letter.join(axes.rsplit("Q", 1))
    # TIFF's text is ASCII, so a unit such as µm is escaped, in the way of the file's dialect.
    escape = "&#{};" if options.get("ome") else "\\u{:04X}"
    options["metadata"] = {
        key: re.sub(r"[^\0-\x7f]", lambda c: escape.format(ord(c[0])), value)
        if isinstance(value, str)
        else value
        for key, value in options.get("metadata", {}).items()
    } | ({"axes": axes} if axes else {})
    coloured = source.channel_axis is not None
    is_imagej_colour = coloured and signal.dtype == np.uint8  # ImageJ has no deeper RGB
    if coloured and options.get("imagej") and not is_imagej_colour:
        signal, coloured = np.moveaxis(signal, -1, -3), False
        options["metadata"] |= {"axes": axes[:-3] + "CYX", "mode": "composite"}
    if options.get("imagej") and signal.dtype not in (np.uint8, np.uint16):
        signal = signal.astype(np.float32)
    rgb = coloured and signal.shape[-1] == 3
    planes = "contig" if coloured else None
    tifffile.imwrite(
        path, signal, photometric="rgb" if rgb else "minisblack", planarconfig=planes, **options
    )
    if options.get("ome"):  # tifffile takes those escapes for text, and escapes them again
        tifffile.tiffcomment(path, str(tifffile.tiffcomment(path)).replace("&amp;#", "&#"))


@contextmanager
def _damage_raises() -> Iterator[None]:
    """tifffile would log the damage that it finds, and carry on with part of the file.

    A handler would get nothing if the host program has disabled logging, so this replaces the
    method.
    """
    logger: Any = logging.getLogger("tifffile")
    reader = threading.get_ident()

    def error(message: object, *args: Any, **options: Any) -> None:
        if threading.get_ident() == reader:
            raise OSError(str(message) % args if args else str(message))
        logging.Logger.error(logger, message, *args, **options)

    with _ONE_READER:
        logger.error = error
        try:
            yield
        finally:
            del logger.error


def _series(tiff: tifffile.TiffFile, wanted: str | None) -> tuple[list[Any], list[str]]:
    """The series to stack, without thumbnails."""
    numbered = {str(i): series for i, series in enumerate(tiff.series)}
    if wanted is not None:
        return [numbered[choose("image", wanted, list(numbered), flag="variable")]], []
    pixels = {i: math.prod(s.keyframe.shaped[2:4]) for i, s in numbered.items()}
    full = {
        i: series
        for i, series in numbered.items()
        if pixels[i] == max(pixels.values())
        or not (series.keyframe.is_reduced or pixels[i] <= _THUMBNAIL * max(pixels.values()))
    }
    if len({series.shape for series in full.values()}) > 1:
        shapes = ", ".join(f"{i} {series.shape}" for i, series in list(full.items())[:20])
        raise Unusable(f"its pages differ in size; choose with --variable from {shapes}")
    left_out = [f"image {i} was left out as a thumbnail" for i in numbered if i not in full]
    return list(full.values()), left_out


def _as_intensity(
    values: np.ndarray, page: Any, measured: bool
) -> tuple[np.ndarray, float, list[str]]:
    """The pixels as intensities, the value of white, and notes on any conversion."""
    white, kind, notes = pixels.white_of(values), page.photometric, []
    if values.dtype.kind in "bu" and isinstance(page.bitspersample, int):
        white = 2.0**page.bitspersample - 1
    extras = list(page.extrasamples)
    if extras and extras[-1] in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA):
        # Writers call any fourth plane alpha, so only interleaved whole numbers are believed.
        interleaved = page.planarconfig == 1 and values.dtype.kind == "u"
        if interleaved or values[..., -1].min() == values[..., -1].max():
            values, note = pixels.composited(values, white, extras[-1] == EXTRASAMPLE.ASSOCALPHA)
            notes.append(note)
    if kind == PHOTOMETRIC.PALETTE:
        table = np.asarray(page.colormap, np.int64)
        ramp = (np.diff(table) >= 0).all() and (np.abs(np.diff(table, 2)) <= 257).all()
        if measured or ramp:
            return values, white, ["its display table was passed over"]
        return table.T.astype(np.uint16)[values], 65535.0, ["its palette was looked up"]
    if kind == PHOTOMETRIC.MINISWHITE:
        return (
            (white - values).astype(values.dtype),
            white,
            [*notes, "inverted grey was turned back"],
        )
    if kind == PHOTOMETRIC.SEPARATED and values.shape[-1] >= 4:
        light = white - values.astype(np.float32)
        return (
            light[..., :3] * light[..., 3:4] / white,
            white,
            [*notes, "CMYK was converted to RGB"],
        )
    decoded = kind == PHOTOMETRIC.YCBCR and page.compression in (6, 7)  # by the JPEG decoder
    if kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not decoded:
        raise Unusable(f"its colours are {PHOTOMETRIC(kind).name}; save it as grey or RGB")
    return values, white, notes


def _calibration(tiff: tifffile.TiffFile, page: Any, image: int) -> dict[str, Any]:
    """The arguments of `tifffile.imwrite` that keep the pixel size and the file's dialect."""
    found: dict[str, Any] = {}
    if "XResolution" in page.tags and min(page.resolution) > 0:
        found = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if _PROFILE_TAG in page.tags and page.photometric != PHOTOMETRIC.SEPARATED:
        found["icc_profile"] = bytes(page.tags[_PROFILE_TAG].value)
    if tiff.is_ome:
        images = ElementTree.fromstring(str(tiff.ome_metadata)).findall(".//{*}Pixels")
        given = images[image].attrib if image < len(images) else {}
        kept = {k: v for k, v in given.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
        return found | {"ome": True, "metadata": kept}
    if tiff.is_imagej:
        kept = {k: v for k, v in (tiff.imagej_metadata or {}).items() if k in _IMAGEJ_KEYS}
        return found | {"imagej": True, "metadata": kept}
    return found
