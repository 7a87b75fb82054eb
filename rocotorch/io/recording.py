"""What a reader returns, and the checks that all readers share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MOST_VALUES = 250_000_000
"""Files that declare more numbers than this are refused before they are decoded."""


@dataclass(frozen=True)
class Recording:
    """The numbers in a file, and what is needed to write a result of the same kind.

    Attributes:
        values: In the file's own units. The columns of a table or a sound file come first.
        kind: `"npy"`, `"npz"`, `"mat"`, `"table"`, `"wav"`, `"tiff"` or `"picture"`.
        names: The chosen columns, or the chosen variable.
        time: A table's time column, as its heading and its cells.
        rate: A sound file's samples per second.
        white: The value of white in an image.
        channel_axis: The axis of an image's colours.
    """

    values: np.ndarray
    kind: str
    names: tuple[str, ...] = ()
    time: tuple[str, Sequence[str]] | None = None
    rate: int | None = None
    white: float = 1.0
    channel_axis: int | None = None


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise ValueError(
            f"it holds {math.prod(shape):,} values, over the limit of {MOST_VALUES:,}; split it"
        )


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:20])) + ", …" * (len(names) > 20)


def choose(what: str, wanted: str | None, choices: Sequence[str]) -> str:
    """The wanted name, or the only one. Otherwise, an error that lists them."""
    if not choices:
        raise ValueError(f"it has no {what} of numbers")
    if wanted in choices or (wanted is None and len(choices) == 1):
        return wanted or choices[0]
    problem = f"it has several {what}s" if wanted is None else f"it has no {what} {wanted!r}"
    raise ValueError(f"{problem}; choose with --{what} from {listed(choices)}")
