"""Writing arrays in the kind of format that the input had, in floating point so nothing clips."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.io
import soundfile
import tifffile
from PIL import Image

from rocotorch.io.recording import Recording

SIGNAL_SUFFIXES = {
    "npy": ".npy",
    "npz": ".npz",
    "mat": ".mat",
    "table": ".csv",
    "wav": ".wav",
    "tiff": ".tif",
    "picture": ".tif",
}
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)


def write_signal(path: Path, signal: np.ndarray, source: Recording) -> None:
    """Write `signal`, shaped as `source.values`, in the format of `SIGNAL_SUFFIXES`."""
    match source.kind:
        case "npy":
            np.save(path, signal)
        case "npz":
            np.savez(path, signal=signal)
        case "mat":
            scipy.io.savemat(path, {"signal": signal}, oned_as="column")
        case "wav":
            subtype = "DOUBLE" if signal.dtype == np.float64 else "FLOAT"
            soundfile.write(path, signal.T, source.rate, subtype)
        case "table":
            _write_table(path, np.atleast_2d(signal), source)
        case _:
            rgb = source.channel_axis is not None and signal.shape[-1] == 3
            tifffile.imwrite(path, signal, photometric="rgb" if rgb else "minisblack")


def _write_table(path: Path, columns: np.ndarray, source: Recording) -> None:
    headings = [f"signal_{name}" if name.isdigit() else _as_text(name) for name in source.names]
    cells: list[Sequence[object]] = list(columns.tolist())
    if source.time:
        heading, times = source.time
        headings.insert(0, "time" if heading.isdigit() else _as_text(heading))
        cells.insert(0, [_as_text(cell) for cell in times])
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(headings)
        writer.writerows(zip(*cells, strict=True))


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running the cell as a formula."""
    risky = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_preview(path: Path, signal: np.ndarray, source: Recording) -> None:
    """A PNG to look at, clipped to the input's range from black to white."""
    deep = source.white > 255 and signal.ndim == 2
    top, dtype = (65535, np.uint16) if deep else (255, np.uint8)
    pixels = np.clip(signal * (top / source.white), 0, top).round().astype(dtype)
    Image.fromarray(pixels).save(path)
