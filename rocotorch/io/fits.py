"""FITS images, in any extension, compressed or not. It needs astropy."""

import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits

from rocotorch.io.recording import Recording, Wanted, check_size, choose, left_out

# These describe how the input's numbers were stored, and would be false of the output.
_STORAGE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "BUNIT")


def read_fits(path: Path, wanted: Wanted) -> Recording:
    """Read one image from a FITS file."""
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # about cards that bend the standard, as many do
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as units:
            images = {str(i): unit for i, unit in enumerate(units) if unit.is_image and unit.shape}
            names = [unit.name for unit in images.values()]
            named = {
                unit.name if unit.name and names.count(unit.name) == 1 else number: unit
                for number, unit in images.items()
            }
            name = wanted.variable and wanted.variable.upper()
            if name not in images:
                typical = "SCI" if "SCI" in named else "PRIMARY" if "PRIMARY" in named else None
                name = choose("image", name or typical, list(named), flag="variable")
            unit = (images | named)[name]
            check_size(unit.shape)
            header, stored = unit.header.copy(), np.asarray(unit.data)
    values = _physical(stored, header.get("BSCALE", 1), header.get("BZERO", 0))
    if stored.dtype.kind in "iu" and "BLANK" in header:
        values[stored == header["BLANK"]] = np.nan
    for key in _STORAGE:
        header.remove(key, ignore_missing=True)
    metadata = {"header": header, "shape": values.shape}
    others = left_out("extension", [key for key, other in named.items() if other is not unit])
    notes = () if wanted.variable else tuple(others)
    return Recording(values.squeeze(), "fits", (name,), metadata=metadata, notes=notes)


def _physical(stored: np.ndarray, scale: float, zero: float) -> np.ndarray:
    """stored·scale + zero, in a type that loses nothing of it."""
    if stored.dtype.kind == "i" and (scale, zero) == (1, 2 ** (8 * stored.itemsize - 1)):
        # These are unsigned integers. In floating point, the offset would swallow small ones.
        stored, zero = (
            stored.astype(f"u{stored.itemsize}") + np.array(int(zero), f"u{stored.itemsize}"),
            0,
        )
    least = np.float32 if (scale, zero) == (1, 0) else np.float64
    return stored.astype(np.promote_types(stored.dtype, least).newbyteorder("=")) * scale + zero


def write_fits(path: Path, signal: np.ndarray, source: Recording) -> None:
    """Write an image with the input's header, so that it keeps its sky coordinates."""
    unit = fits.PrimaryHDU(signal.reshape(source.metadata["shape"]), source.metadata["header"])
    unit.writeto(path, output_verify="silentfix+ignore")
