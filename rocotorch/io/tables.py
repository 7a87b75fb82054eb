"""Reading a table as people save it: any encoding, delimiter and decimal mark, with clutter."""

import codecs
import csv
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from rocotorch.io.recording import Recording, choose

MOST_BYTES = 200_000_000
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_SPOILT = re.compile(r"[-+(]*\d[-\d.,' %)]*|#[A-Z/0]+[!?]")
_TO_ASCII = {0x2212: "-"} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", re.IGNORECASE)
_CLOCK = re.compile(r"\d+[:/-]\d+[:/.-]?\d*.*|\d+\.\d+\.\d+.*")
_TIME_HEADING = re.compile(
    r"(elapsed.?)?(time\w*|date\w*|zeit|temps|tiempo|sec(ond)?s?|ms|frames?|samples?|index|t|t_m?s)\b",
    re.IGNORECASE,
)
_SNIFFED_LINES = 200


def read_table(path: Path, column: str | None) -> Recording:
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is over the {MOST_BYTES // 10**6} MB limit for text; save it as .npy")
    headings, columns = _cells(_lines(path.read_bytes()))
    if all(len(cells) == 1 for cells in columns):  # one row of samples
        headings, columns = ["0"], [[cells[0] for cells in columns]]
    times = [i for i, cells in enumerate(columns) if _is_time(headings[i], cells, len(columns))]
    numeric = [i for i, cells in enumerate(columns) if _is_numeric(cells)]
    signals = {headings[i]: i for i in numeric if i not in times}
    if times and not signals and column is None:
        raise ValueError(f"it has only the time column {headings[times[0]]!r}, and no signal")

    everything = {str(i): i for i in numeric} | {headings[i]: i for i in numeric}
    if column in everything:
        chosen = [everything[column]]
    elif column is None and signals:
        chosen = list(signals.values())
    else:
        chosen = [signals[choose("column", column, list(signals))]]
    values = np.array([_numbers(headings[i], columns[i]) for i in chosen])
    clock = next((i for i in times if i not in chosen), None)
    return Recording(
        values[0] if len(chosen) == 1 else values,
        "table",
        tuple(headings[i] for i in chosen),
        None if clock is None else (headings[clock], [_plain(cell) for cell in columns[clock]]),
    )


def _lines(raw: bytes) -> list[str]:
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS if raw.startswith(marks)), None)
    if encoding is None and raw[:1000].count(0) > len(raw[:1000]) // 4:
        encoding = "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so at worst a heading looks wrong.
        text = raw.decode(encoding or "cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not text; check that its suffix matches its format")
    lines = re.split(r"\r\n|\r|\n", text.translate(_TO_ASCII).rstrip("\x1a"))
    return [line for line in lines if line.strip()]


def _delimiter(lines: list[str]) -> str | None:
    """Judged from the middle of the file, clear of titles. None means runs of spaces."""
    first = max(len(lines) // 2 - _SNIFFED_LINES // 2, len(lines) // 4)
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[first : first + _SNIFFED_LINES]]

    def usual(mark: str) -> bool:
        return 2 * sum(mark in line for line in sample) > len(sample)

    for mark in "\t;|":
        if usual(mark):
            return mark
    if not usual(",") and not any(re.fullmatch(r"\s*-?\d+,\d+\s*", line) for line in sample):
        return None
    if all(_DECIMAL_COMMA.fullmatch(cell) for line in sample for cell in line.split()):
        # "3,25" is one number or two. It is two if a heading says so, or the first ones count up.
        heads = [line for line in lines[:first] if not _DECIMAL_COMMA.fullmatch(line.strip())]
        leads = [line.strip().split(",")[0] for line in sample]
        counting = len(leads) > 2 and len(set(np.diff([float(x.split()[0]) for x in leads]))) == 1
        if not (counting and len(set(leads)) > 1) and not (heads and "," in heads[-1]):
            return None
    return ","


def _cells(lines: list[str]) -> tuple[list[str], list[list[str]]]:
    """The headings and the columns of the block of data. Blank rows around it are dropped."""
    mark = _delimiter(lines)
    if mark is None:
        rows = list(csv.reader((x.strip() for x in lines), delimiter=" ", skipinitialspace=True))
    else:
        rows = list(csv.reader(lines, delimiter=mark, skipinitialspace=True))
    rows = [cells for row in rows if any(cells := [cell.strip() for cell in row]) or len(row) == 1]
    patterns = Counter(
        _pattern(row) for row in rows[:: len(rows) // 5000 + 1] if any(_pattern(row))
    )
    if not patterns:
        raise ValueError("it has no rows of numbers")
    usual = patterns.most_common(1)[0][0]

    def known(row: list[str]) -> list[str]:
        cells = [cell for cell, numeric in zip(row, usual, strict=False) if numeric]
        return [cell for cell in cells if cell.lower() not in _MISSING]

    def is_data(row: list[str]) -> bool:
        return bool(cells := known(row)) and all(map(_meant_as_number, cells))

    first = next(i for i, row in enumerate(rows) if is_data(row))
    last = next(i for i in reversed(range(len(rows))) if is_data(rows[i]))
    while first > 0 and not known(rows[first - 1]) and len(rows[first - 1]) == len(usual) == 1:
        first -= 1
    while last + 1 < len(rows) and not known(rows[last + 1]) and len(usual) == 1:
        last += 1
    # Between the headings and the data, a row that holds a number is data with a bad cell.
    if first > 1 and any(_pattern(rows[first - 1])) and not any(_pattern(rows[first - 2])):
        first -= all(rows[first - 2]) and len(rows[first - 2]) == len(rows[first])
    body = [row for row in rows[first : last + 1] if not row[0].startswith(("# ", "##", "%"))]
    width = max(len(_pattern(row)) for row in body[:: len(body) // 5000 + 1]) or 1
    columns = [[row[i] if i < len(row) else "" for row in body] for i in range(width)]
    return _headings(rows[:first], width, mark), columns


def _meant_as_number(cell: str) -> bool:
    """A number, or a spoilt one that must be reported rather than taken for a heading."""
    return bool(_NUMBER.fullmatch(cell) or (_SPOILT.fullmatch(cell) and not _CLOCK.fullmatch(cell)))


def _pattern(row: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers, up to the last one that is."""
    numeric = [_meant_as_number(cell) for cell in row]
    while numeric and not numeric[-1]:
        numeric.pop()
    return tuple(numeric)


def _headings(above: list[list[str]], width: int, mark: str | None) -> list[str]:
    """From the row above the data, or the one above a row of units. Else columns are numbered."""
    if mark is None:
        above = [[cell for cell in row if cell != "#"] for row in above]
        above = [[" ".join(row)] for row in above] if width == 1 else above
    full = [row for row in above[-2:] if len(row) >= width and sum(map(bool, row)) >= width - 1]
    full = [row for row in full if width == 1 or any(row[1:])]
    units = len(full) == 2 and width > 1 and all(len(c.strip("()[]")) <= 4 for c in full[1])
    row = full[0 if units else -1] if full else [""] * width
    names = [cell.lstrip("# ") or str(i) for i, cell in enumerate(row[:width])]
    return [name if names.index(name) == i else f"{name}.{i}" for i, name in enumerate(names)]


def _is_numeric(cells: list[str]) -> bool:
    known = [cell for cell in cells[:: len(cells) // 5000 + 1] if cell.lower() not in _MISSING]
    return 2 * sum(map(_meant_as_number, known)) > len(known)


def _is_time(heading: str, cells: list[str], columns: int) -> bool:
    """Clock text; or numbers that only rise, and are named as time or rise in even steps."""
    sample = [cell for cell in cells[:5000] if cell]
    if not _is_numeric(cells):
        return bool(sample) and all(map(_CLOCK.fullmatch, sample))
    values = np.array([float(_plain(cell)) for cell in sample if _NUMBER.fullmatch(cell)])
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) == 0 or steps.min() < 0 or steps.max() == 0:
        return False
    even = (
        np.mean(np.abs(steps - np.median(steps)) <= 0.5 * steps.mean()) > 0.9
        and np.median(steps) > 0
    )
    return bool(_TIME_HEADING.match(heading) or even or (columns > 1 and steps.min() > 0))


def _plain(cell: str) -> str:
    return cell.replace(",", ".") if _NUMBER.fullmatch(cell) else cell


def _numbers(heading: str, cells: list[str]) -> list[float]:
    values = []
    for row, cell in enumerate(cells, 1):
        if _NUMBER.fullmatch(cell):
            values.append(float(cell.replace(",", ".")))
        elif cell.lower() in _MISSING:
            values.append(math.nan)
        else:
            raise ValueError(
                f"data row {row} of column {heading!r} holds {cell[:30]!r}, which is not a number; "
                "correct it, or empty the cell to mark it missing"
            )
    return values
