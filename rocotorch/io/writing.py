"""Writing results in the same kind of format as the input, in floating point so nothing clips."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rocotorch.io.recording import Recording

SIGNAL_SUFFIXES = {
    "npy": ".npy",
    "npz": ".npz",
    "mat": ".mat",
    "hdf5": ".h5",
    "table": ".csv",
    "matrix": ".csv",
    "wav": ".wav",
    "tiff": ".tif",
    "picture": ".tif",
    "fits": ".fits",
}
_PLAIN_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)


def write_signal(path: Path, signal: np.ndarray, source: Recording) -> None:
    """Write `signal`, shaped as `source.values`, in the format of `SIGNAL_SUFFIXES`."""
    # libsndfile and HDF5 fail badly on a full disk, so they write to memory first.
    memory = io.BytesIO()
    match source.kind:
        case "npy":
            np.save(path, signal)
        case "npz":
            np.savez(path, signal=signal)
        case "matrix":
            np.savetxt(path, signal, "%.17g", ",")
        case "table":
            names = [f"signal_{name}" if name.isdigit() else name for name in source.names]
            columns = list(zip(names, np.atleast_2d(signal).tolist(), strict=True))
            if source.time:
                columns.insert(
                    0, ("time" if source.time[0].isdigit() else source.time[0], source.time[1])
                )
            _write_columns(path, columns)
        case "mat":
            import scipy.io

            scipy.io.savemat(path, {"signal": signal.reshape(source.metadata["shape"])})
        case "hdf5":
            import h5py

            with h5py.File(memory, "w") as file:
                file["signal"] = signal
            path.write_bytes(memory.getbuffer())
        case "wav":
            import soundfile

            subtype = "DOUBLE" if signal.dtype == np.float64 else "FLOAT"
            soundfile.write(memory, signal.T, source.rate, subtype, format="WAV")
            path.write_bytes(memory.getbuffer())
        case "fits":
            from rocotorch.io.fits import write_fits

            write_fits(path, signal, source)
        case _:
            from rocotorch.io.tiff import write_tiff

            write_tiff(path, signal, source)


def write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write named columns, such as those of `Result.events`, as a CSV file."""
    _write_columns(path, [(name, column.tolist()) for name, column in columns.items()])


def _write_columns(path: Path, columns: list[tuple[str, Iterable[Any]]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_as_text(heading) for heading, _ in columns)
        writer.writerows(zip(*[map(_as_text, cells) for _, cells in columns], strict=True))


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running the cell as a formula."""
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky and not _PLAIN_NUMBER.fullmatch(cell) else cell


def write_preview(path: Path, signal: np.ndarray, source: Recording) -> None:
    """Write a picture to look at, clipped from black to white, in the format of the suffix.

    It has the input's bit depth, but at least 8 bits, and the input's resolution and profile.
    """
    from rocotorch.io.pictures import write_picture
    from rocotorch.io.tiff import write_tiff

    is_tiff = path.suffix == ".tif"
    if is_tiff and source.values.dtype.kind in "iu" and source.white >= 255:
        dtype, white = source.values.dtype.newbyteorder("="), source.white
    else:
        deep = source.white > 255 and (signal.ndim == 2 or path.suffix == ".png")
        dtype, white = (np.dtype(np.uint16), 65535) if deep else (np.dtype(np.uint8), 255)
    values = np.clip(signal * (white / source.white), np.iinfo(dtype).min, white)
    (write_tiff if is_tiff else write_picture)(path, values.round().astype(dtype), source)


def preview_suffix(source: Recording) -> str | None:
    """The suffix for `write_preview` in the input's own format; None if it is not a picture."""
    from rocotorch.io.pictures import suffix_for

    if source.kind not in ("picture", "tiff") or not (
        source.white > 1 or source.values.dtype == bool
    ):
        return None
    return ".tif" if source.kind == "tiff" else suffix_for(source)
