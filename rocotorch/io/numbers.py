"""Numbers as people and spreadsheets write them: decimal commas, thousands marks and brackets."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from rocotorch.io.recording import Unusable

MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "nat", "null", "none", "-"}
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_NAMED_DATE = (
    rf"([a-z]{{3,9}},? )?(\d+(st|nd|rd|th|\.)?[ /-]?{_MONTH}([ ,/-]*\d.*)?|{_MONTH}[ /-]\d.*)"
)
CLOCK = re.compile(
    rf"\d+[:/-]\d+[:/.-]?\d*.*|\d+\.\d+\.\d+.*|\d+ days .*|{_NAMED_DATE}", re.IGNORECASE
)
_TO_ASCII = {0x2212: "-"} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_NO_BREAK_GROUP = re.compile(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))")
_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")  # as accountants write them
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '’.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_SPOILT = re.compile(r"[-+(]*\d[-\d.,'’\s%)]*|#[A-Z/0]+[!?]")


class Marks(NamedTuple):
    """The characters that a table uses for its decimal point and to group thousands."""

    decimal: str
    thousands: str  # the point or the comma, where the table shows that it groups digits


def ascii_digits(text: str) -> str:
    """The text with plain digits and signs, and without the no-break spaces that group digits."""
    return text if text.isascii() else _NO_BREAK_GROUP.sub("", text.translate(_TO_ASCII))


def meant_as_number(cell: str) -> bool:
    """Whether a cell is a number, or a mistyped one that must not pass for a heading."""
    if NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell):
        return True
    return bool(_SPOILT.fullmatch(cell) and not CLOCK.fullmatch(cell))


def find_marks(cells: Iterable[str], decimal: str | None, delimiter: str | None) -> Marks:
    """The `Marks` of a table. A cell such as 1,234 is ambiguous, so the other cells decide."""
    decimals, doubtful = set(), {}
    for cell in map(_with_sign, cells):
        if grouped := _GROUPED.fullmatch(cell):
            if grouped[3]:
                decimals.add(grouped[3][0])
            elif grouped[1] in ".," and not grouped[2]:
                doubtful[grouped[1]] = cell
        elif NUMBER.fullmatch(cell):
            decimals.update(mark for mark in ".," if mark in cell)
    if decimal is None and not decimals and "," in doubtful and delimiter in (",", "\t"):
        raise Unusable(
            f"{doubtful[',']!r} may have a decimal comma or a thousands mark; say which with "
            "--decimal , or --decimal ."
        )
    decimal = decimal or ("," if "," in (decimals or doubtful) else ".")
    other = "," if decimal == "." else "."
    return Marks(decimal, "" if other in decimals else other)


def value(given: object, marks: Marks) -> float | None:
    """The number in a cell: NaN if it is marked missing, and None if it holds something else."""
    cell = _with_sign(ascii_digits(str(given).strip().rstrip("\x1a")))
    if (grouped := _GROUPED.fullmatch(cell)) and not isinstance(given, float):
        is_fraction = grouped[1] in ".," and not (
            grouped[2] or grouped[3] or grouped[1] == marks.thousands
        )
        cell = cell if is_fraction else cell.replace(grouped[1], "")
    if NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    return math.nan if cell.lower() in MISSING else None


def _with_sign(cell: str) -> str:
    negative = _NEGATIVE.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell
