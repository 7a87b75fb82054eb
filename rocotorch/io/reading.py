"""One entry point for every format, with one kind of error."""

import logging
from collections.abc import Callable
from pathlib import Path

from rocotorch.files import PathLike
from rocotorch.io import binary, tables
from rocotorch.io.recording import Recording

# Each reader, and the option that selects within its files.
_READERS: dict[str, tuple[Callable[..., Recording], str | None]] = {
    ".npy": (binary.read_npy, None),
    ".npz": (binary.read_npz, "variable"),
    ".mat": (binary.read_mat, "variable"),
    ".wav": (binary.read_wav, "column"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), (tables.read_table, "column")),
    **dict.fromkeys((".png", ".jpg", ".jpeg"), (binary.read_picture, None)),
    **dict.fromkeys((".tif", ".tiff"), (binary.read_tiff, None)),
}
SUFFIXES = tuple(_READERS)


class _Complaints(logging.Handler):
    """tifffile logs the damage that it finds, and carries on with part of the file."""

    def emit(self, record: logging.LogRecord) -> None:
        raise OSError(record.getMessage())


def read(path: PathLike, *, column: str | None = None, variable: str | None = None) -> Recording:
    """Read a file by its suffix. Whatever is wrong with its content raises a `ValueError`.

    Args:
        path: The file.
        column: In a table or a sound file: a heading, or a number from 0. By default, every
            column of numbers that is not time.
        variable: In a `.mat` or `.npz` file: the array's name.
    """
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"{file} is not a file; check the path")
    if file.suffix.lower() not in _READERS:
        raise ValueError(f"cannot read {file}: save it as one of {', '.join(SUFFIXES)}")
    reader, selector = _READERS[file.suffix.lower()]
    wanted = {"column": None if column is None else str(column), "variable": variable}
    logger, complaints = logging.getLogger("tifffile"), _Complaints(logging.ERROR)
    logger.addHandler(complaints)
    try:
        recording = reader(file, wanted[selector]) if selector else reader(file)
    except PermissionError:
        raise
    except Exception as error:  # each decoder has its own ways to fail on a damaged file
        detail = " ".join(str(error).split())[:400]
        if not (isinstance(error, ValueError) and detail.startswith(("it ", "its ", "data row"))):
            detail = f"it is truncated, corrupt or not {file.suffix} ({detail}); export it again"
        raise ValueError(f"cannot read {file}: {detail}") from error
    finally:
        logger.removeHandler(complaints)
    if recording.values.size == 0:
        raise ValueError(f"cannot read {file}: it holds no samples")
    return recording
