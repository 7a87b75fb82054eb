"""`read`, which opens a file of any supported format and raises one kind of error."""

import importlib
from pathlib import Path

from rocotorch.common import checks
from rocotorch.common.files import PathLike
from rocotorch.io.recording import Recording, Unusable, Wanted

_SOUND = ".wav .flac .ogg .oga .opus .mp3 .aiff .aif .aifc .au .snd .caf .w64 .rf64 .voc .sph"
PICTURES = (
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".webp", ".avif", ".heic"),
    *(".heif", ".bmp", ".gif", ".jp2", ".pgm", ".ppm", ".pbm"),
)
_PICTURE_READER = "pictures.read_picture"  # it goes by content, so it also takes unknown suffixes
# Readers are named rather than imported, so that a format's library loads only when it is needed.
_READERS = {
    ".npy": "arrays.read_npy",
    ".npz": "arrays.read_npz",
    ".mat": "matlab.read_mat",
    **dict.fromkeys((".h5", ".hdf5", ".nwb"), "hdf5.read_hdf5"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), "tables.read_text"),
    ".xlsx": "workbooks.read_workbook",
    **dict.fromkeys(PICTURES, _PICTURE_READER),
    **dict.fromkeys((".fits", ".fit", ".fts", ".fits.fz", ".fits.gz", ".fz"), "fits.read_fits"),
    **dict.fromkeys(_SOUND.split(), "sound.read_sound"),
}
SUFFIXES = tuple(_READERS)
"""Those that `read` knows."""


def suffix(path: Path) -> str:
    """The file's suffix in lower case if it is among `SUFFIXES`, and otherwise an empty string."""
    return next((known for known in SUFFIXES if path.name.lower().endswith(known)), "")


def read(
    path: PathLike,
    *,
    column: str | None = None,
    variable: str | None = None,
    heading: bool | None = None,
    decimal: str | None = None,
    matrix: bool = False,
) -> Recording:
    """Read a file by its suffix, or a picture by its content. A bad file raises a `ValueError`.

    Args:
        path: The file.
        column: In a table or a sound file: a heading, or a number from 0. By default, every
            column of numbers that is not time.
        variable: An array's name, or its dotted path through structs, cells and groups; a
            workbook's sheet; or a FITS extension.
        heading: Whether a table's first row of numbers is a heading. By default, as it seems.
        decimal: A table's decimal mark, `"."` or `","`. By default, as it seems.
        matrix: Read a table as an image or a kernel, with its rows as rows.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "cell.csv").write_text("time;dff\\n0;1,5\\n0,1;0,5\\n0,2;2\\n")
        ...     recording = read(Path(folder, "cell.csv"))
        >>> recording.names, recording.values
        (('dff',), array([1.5, 0.5, 2. ]))
    """
    file = Path(path)
    checks.choice("decimal", decimal, (None, ".", ","))
    if not file.is_file():
        raise FileNotFoundError(f"{file} is not a file; check the path")
    column, variable = (None if name is None else str(name) for name in (column, variable))
    module, name = _READERS.get(suffix(file), _PICTURE_READER).split(".")
    try:
        reader = getattr(importlib.import_module(f"rocotorch.io.{module}"), name)
        recording: Recording = reader(file, Wanted(column, variable, heading, decimal, matrix))
    except (PermissionError, MemoryError):
        raise
    except ModuleNotFoundError as error:
        missing = str(error.name).partition(".")[0]
        raise ValueError(
            f"cannot read {file} without {missing}; run: pip install {missing}"
        ) from error
    except Unusable as error:
        raise ValueError(f"cannot read {file}: {error}") from error
    except Exception as error:  # each decoder has its own ways to fail on a damaged file
        if not suffix(file):
            raise ValueError(
                f"cannot read {file}: save it as one of {', '.join(SUFFIXES)}"
            ) from error
        detail = " ".join(str(error).split())[:400]
        raise ValueError(
            f"cannot read {file}: it is truncated, corrupt or not {suffix(file)} ({detail}); "
            "export it again"
        ) from error
    if recording.values.size == 0:
        raise ValueError(f"cannot read {file}: it holds no samples")
    return recording
