"""Reading and writing the pictures that Pillow decodes. A file's content decides its format."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from rocotorch.io import pixels
from rocotorch.io.recording import Recording, Unusable, Wanted, check_size

_MODES = ("L", "LA", "RGB", "RGBA", "I", "I;16", "I;16B", "F")  # NumPy reads these as they are
# Pillow only identifies these, or needs another program to run them.
_NOT_DECODED = ("BUFR", "EPS", "FITS", "GRIB", "HDF5", "MPEG", "WMF")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
_QUALITY = 95  # of a lossy format, at which its artefacts do not show
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk
_INCH = 0.0254  # metres


def read_picture(path: Path, wanted: Wanted) -> Recording:
    """Read a picture: upright, at its full bit depth, and composited if it is transparent."""
    with path.open("rb") as file:
        start = file.read(16)
        if start.startswith(_TIFF_SIGNATURES):
            from rocotorch.io.tiff import read_tiff

            return read_tiff(path, wanted)
        image = _opened(file, start)
        check_size((*image.size, len(image.getbands())))
        values = _decoded(image, path)
        orientation, notes = _orientation(image)
        if (frames := getattr(image, "n_frames", 1)) > 1:
            notes.append(f"only the first of its {frames} frames was read")
    if values.ndim == 3 and values.shape[2] in (2, 4):
        values, note = pixels.composited(values, pixels.white_of(values))
        notes += [note] * image.has_transparency_data
    axes = "YXS"[: values.ndim]
    return Recording(
        pixels.upright(values, axes, orientation),
        "picture",
        white=pixels.white_of(values),
        channel_axis=-1 if "S" in axes else None,
        axes=axes,
        metadata=_metadata(image, transposed=orientation >= 5),
        notes=tuple(notes),
    )


def _opened(file: IO[bytes], start: bytes) -> Any:
    """`Image.open`, without Pillow's own size limit, which is below ours."""
    Image.init()
    lacks_decoder = start[4:8] == b"ftyp" and start[8:12] in _HEIC_BRANDS and not _register_heic()
    for name in Image.ID:
        decoder, accepts = Image.OPEN[name]
        if name not in _NOT_DECODED and accepts and accepts(start) is True:
            try:
                file.seek(0)
                with warnings.catch_warnings(action="ignore"):  # about damaged metadata
                    return decoder(file, "")
            except (SyntaxError, IndexError, TypeError, struct.error):
                continue
    if lacks_decoder:
        raise Unusable("it is a HEIC picture; run: pip install pillow-heif")
    raise OSError("no decoder recognises it")


def _register_heic() -> bool:
    try:
        import pillow_heif
    except ImportError:
        return False
    pillow_heif.register_heif_opener()
    return True


def _decoded(image: Any, path: Path) -> np.ndarray:
    if image.format == "PNG" and ";16" in str(image.tile) and image.mode[0] != "I":
        return np.asarray(imagecodecs.png_decode(path.read_bytes()))  # Pillow drops the low bytes
    if image.mode in _MODES and not (image.mode in ("L", "RGB") and image.has_transparency_data):
        return np.asarray(image, np.uint16 if image.mode == "I" else None)
    mode = "L" if image.mode in ("1", "L") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def _orientation(image: Any) -> tuple[int, list[str]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return int(image.getexif().get(ExifTags.Base.Orientation, 1)), []
    except (SyntaxError, ValueError, TypeError, OSError, struct.error):
        return 1, ["its EXIF block is damaged, so its orientation is unknown"]


def _metadata(image: Any, transposed: bool) -> dict[str, Any]:
    found = {"format": "JPEG" if image.format == "MPO" else image.format}
    dpi = [float(value) for value in image.info.get("dpi", ())]
    if len(dpi) == 2 and all(0 < value < 1e6 for value in dpi):
        found |= {"resolution": tuple(dpi[::-1] if transposed else dpi), "resolutionunit": "INCH"}
    if image.info.get("icc_profile") and image.mode not in ("CMYK", "LAB"):  # they became RGB
        found["icc_profile"] = image.info["icc_profile"]
    return found


def suffix_for(source: Recording) -> str:
    """The suffix of the picture's own format; or of PNG, if Pillow cannot write that format."""
    name = source.metadata.get("format")
    known = [suffix for suffix, owner in Image.registered_extensions().items() if owner == name]
    typical = {"JPEG": ".jpg", "HEIF": ".heic"}.get(name or "", f".{name}".lower())
    return (typical if typical in known else known[0]) if known and name in Image.SAVE else ".png"


def write_picture(path: Path, values: np.ndarray, source: Recording) -> None:
    """Write integer pixels in the format of the suffix, with the source's profile and dpi."""
    per_inch = {"INCH": 1, 2: 1, 3: 2.54}.get(source.metadata.get("resolutionunit", ""))
    options = {"icc_profile": source.metadata.get("icc_profile")}
    if per_inch:
        options["dpi"] = [per_inch * value for value in source.metadata["resolution"]]
    if values.dtype == np.uint16 and values.ndim == 3:
        _write_deep_png(path, values, **options)
    else:
        given = {name: value for name, value in options.items() if value}
        Image.fromarray(values).save(path, quality=_QUALITY, **given)


def _write_deep_png(path: Path, values: np.ndarray, icc_profile: Any, dpi: Any = None) -> None:
    """Pillow cannot write 16-bit colour, and imagecodecs cannot write these two chunks."""
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(values)))
    with path.open("wb") as file:
        file.write(encoded[:_PNG_HEADER_BYTES])
        if icc_profile:
            PngImagePlugin.putchunk(file, b"iCCP", b"ICC Profile\0\0" + zlib.compress(icc_profile))
        if dpi:
            per_metre = (round(value / _INCH) for value in dpi)
            PngImagePlugin.putchunk(file, b"pHYs", struct.pack(">IIB", *per_metre, 1))
        file.write(encoded[_PNG_HEADER_BYTES:])
