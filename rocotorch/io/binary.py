"""Readers for arrays, sound and images. None of them unpickles."""

import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO

import imagecodecs
import numpy as np
import scipy.io
import soundfile
import tifffile
from PIL import Image, ImageOps

from rocotorch.io.recording import Recording, check_size, choose

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MOST_SETTINGS = 8
_PICTURE_MODES = ("L", "RGB", "I", "I;16", "I;16B", "F")
_UNKNOWN_LENGTHS = (0, 0x7FFFFFFF, 0xFFFFFFFF)  # what recorders write while streaming
# EXIF orientation: whether to transpose, and which axes then to reverse.
_ORIENTATIONS = {
    2: (0, [1]),
    3: (0, [0, 1]),
    4: (0, [0]),
    5: (1, []),
    6: (1, [1]),
    7: (1, [0, 1]),
    8: (1, [0]),
}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _npy_array(file: IO[bytes]) -> np.ndarray:
    shape, dtype = _npy_header(file)
    if dtype.kind not in "biufc":
        raise ValueError(f"it holds {dtype} items rather than numbers; save a plain numeric array")
    check_size(shape)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _variable(wanted: str | None, shapes: dict[str, tuple[int, ...]]) -> str:
    """Arrays of a few numbers are settings, and count only if asked for or alone."""
    data = [name for name, shape in shapes.items() if math.prod(shape) > _MOST_SETTINGS]
    return choose("variable", wanted, data if data and wanted is None else list(shapes))


def read_npy(path: Path) -> Recording:
    with path.open("rb") as file:
        return Recording(_npy_array(file), "npy")


def read_npz(path: Path, variable: str | None) -> Recording:
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            if dtype.kind in "biufc":
                shapes[member.removesuffix(".npy")] = shape
        name = _variable(variable, shapes)
        with archive.open(f"{name}.npy") as file:
            return Recording(_npy_array(file), "npz", (name,))


def read_mat(path: Path, variable: str | None) -> Recording:
    try:
        contents = scipy.io.whosmat(path)
    except NotImplementedError as error:
        raise ValueError("it is a MATLAB v7.3 file; save it again with -v7") from error
    shapes = {name: shape for name, shape, kind in contents if kind.startswith(_MATLAB_NUMBERS)}
    name = _variable(variable, shapes)
    check_size(shapes[name])
    values = scipy.io.loadmat(path, variable_names=[name], squeeze_me=True)[name]
    return Recording(values, "mat", (name,))


def read_wav(path: Path, column: str | None) -> Recording:
    with path.open("rb") as file:
        magic, declared = struct.unpack("<4sI", file.read(8))
        # libsndfile would quietly read what is left of a cut file.
        if magic == b"RIFF" and declared not in _UNKNOWN_LENGTHS and declared > path.stat().st_size:
            raise ValueError("it is truncated; copy or export it again")
        file.seek(0)
        with soundfile.SoundFile(file) as sound:
            check_size((sound.frames, sound.channels))
            exact = "float64" if sound.subtype in ("DOUBLE", "PCM_32") else "float32"
            values, rate = sound.read(dtype=exact).T, sound.samplerate
    if column is not None:
        tracks = np.atleast_2d(values)
        values = tracks[int(choose("column", column, [str(i) for i in range(len(tracks))]))]
    return Recording(values, "wav", rate=rate)


def read_picture(path: Path) -> Recording:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # we have our own limit
        with Image.open(path, formats=["PNG", "JPEG"]) as opened:
            check_size((*opened.size, len(opened.getbands())))
            deep_colour = (
                opened.format == "PNG" and ";16" in str(opened.tile) and opened.mode[0] != "I"
            )
            if deep_colour:  # Pillow would drop the low bytes
                return _image(_deep_png(path), "picture", int(opened.getexif().get(274, 1)))
            image = ImageOps.exif_transpose(opened)
    if image.mode not in _PICTURE_MODES:
        image = image.convert("LA" if image.mode in ("1", "LA") else "RGBA")
    values = np.asarray(image)
    return _image(values.astype(np.uint16) if image.mode == "I" else values, "picture")


def _deep_png(path: Path) -> np.ndarray:
    return np.asarray(imagecodecs.png_decode(path.read_bytes()))


def read_tiff(path: Path) -> Recording:
    with tifffile.TiffFile(path) as tiff:
        series, page = tiff.series[0], tiff.pages.first
        check_size((len(tiff.series), *series.shape))
        if len({each.shape for each in tiff.series}) > 1:
            raise ValueError("its pages differ in size; save each size as a file of its own")
        values, axes = series.asarray(), series.axes
        if len(tiff.series) > 1:
            values, axes = np.stack([each.asarray() for each in tiff.series]), "Q" + axes
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            values, axes = np.asarray(page.colormap).T[values], axes + "S"
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and values.dtype.kind == "u":
            values = ~values
        orientation = int(page.tags.valueof("Orientation", 1))
    if "S" in axes:
        values = np.moveaxis(values, axes.index("S"), -1)
    return _image(values, "tiff", orientation, coloured="S" in axes)


def _image(
    values: np.ndarray, kind: str, orientation: int = 1, coloured: bool | None = None
) -> Recording:
    """Upright, and without alpha."""
    coloured = values.ndim == 3 if coloured is None else coloured
    if coloured and values.shape[-1] <= 2:
        values, coloured = values[..., 0], False
    elif coloured and values.shape[-1] == 4:
        values = values[..., :3]
    rows = values.ndim - 2 - coloured
    transposed, reversed_axes = _ORIENTATIONS.get(orientation, (0, []))
    values = values.swapaxes(rows, rows + 1) if transposed else values
    values = np.flip(values, tuple(rows + axis for axis in reversed_axes))
    white = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
    return Recording(values, kind, white=float(white), channel_axis=-1 if coloured else None)
