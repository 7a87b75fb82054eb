"""What a reader returns, and the checks that all readers share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

MOST_VALUES = 250_000_000
"""Files that declare more numbers than this are refused before they are decoded."""


@dataclass(frozen=True)
class Recording:
    """The numbers in a file, and what is needed to write a result of the same kind.

    Attributes:
        values: In the file's own units. The columns of a table or a sound file come first.
        kind: `"npy"`, `"npz"`, `"mat"`, `"hdf5"`, `"table"`, `"matrix"` (a table read as an
            image), `"wav"` (any sound), `"tiff"`, `"picture"` or `"fits"`.
        names: The chosen columns, or the chosen variable.
        time: The time column or variable, as its heading and its cells.
        rate: Samples per second, where the file says.
        white: The value of white in an image.
        channel_axis: The axis of an image's colours.
        axes: A letter for each axis, where the file says: T, Z, C, Y, X, S for colours, and Q for
            any other.
        metadata: What the output carries over, such as the pixel size or the FITS header.
        notes: What else the reader decided, in words.

    Example:
        >>> Recording(np.zeros(5), "wav", rate=10).times(np.array([2.5]))
        array([0.25])
    """

    values: np.ndarray
    kind: str
    names: tuple[str, ...] = ()
    time: tuple[str, Sequence[str]] | None = None
    rate: float | None = None
    white: float = 1.0
    channel_axis: int | None = None
    axes: str = ""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def times(self, positions: np.ndarray) -> np.ndarray | None:
        """The times of fractional samples in the file's own units; None if it has no clock."""
        if self.time is None:
            return self.metadata.get("start", 0) + positions / self.rate if self.rate else None
        cells = self.time[1]
        try:
            clock = (
                cells.numbers
                if isinstance(cells, Cells)
                else np.array([c or "nan" for c in cells], float)
            )
        except ValueError:  # dates and times of day stay text
            return np.array([cells[round(position)] for position in positions], object)
        known = np.flatnonzero(np.isfinite(clock))
        return np.interp(positions, known, clock[known])


class Cells(Sequence[str]):
    """A sequence of numbers shown as text. Strings are made on demand, to save memory."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.numbers[index]
        return Cells(chosen) if isinstance(index, slice) else repr(chosen.item())


class Wanted(NamedTuple):
    """Which part of a file the user asked for. The fields are arguments of `read`."""

    column: str | None = None
    variable: str | None = None
    heading: bool | None = None
    decimal: str | None = None
    matrix: bool = False


class Unusable(ValueError):
    """A reader's error about a file's content. Its message names the cause and the cure."""


def check_size(shape: Sequence[int]) -> None:
    """Raise an error if an array of this shape is too large to read."""
    if math.prod(shape) > MOST_VALUES:
        raise Unusable(
            f"it holds {math.prod(shape):,} values, over the limit of {MOST_VALUES:,}; split it"
        )


def listed(names: Sequence[str]) -> str:
    """The first few names, quoted, for use in a message."""
    return ", ".join(map(repr, names[:20])) + ", …" * (len(names) > 20)


def left_out(what: str, names: Sequence[str], why: str = "") -> list[str]:
    """A list with one note that names what a reader skipped; empty if it skipped nothing."""
    plural = "s" * (len(names) > 1)
    return [f"left out {what}{plural} {listed(names)}{why}"] if names else []


def choose(what: str, wanted: str | None, choices: Sequence[str], flag: str = "") -> str:
    """The name that the user wanted, or else the only one. If neither, the error lists them."""
    if not choices:
        raise Unusable(f"it has no {what} of numbers; save the samples as a plain numeric array")
    if wanted in choices or (wanted is None and len(choices) == 1):
        return wanted or choices[0]
    problem = f"it has several {what}s" if wanted is None else f"it has no {what} {wanted!r}"
    raise Unusable(f"{problem}; choose with --{flag or what} from {listed(choices)}")
