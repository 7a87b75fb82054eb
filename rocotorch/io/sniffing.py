"""Working out a table's layout from a sample of its lines: marks, headings, and where data lies."""

import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from rocotorch.io.numbers import CLOCK, MISSING, Marks, ascii_digits, find_marks, meant_as_number
from rocotorch.io.recording import Unusable, Wanted

COMMENTS = ("# ", "##", "%")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", re.IGNORECASE)
_FOOTER_LABEL = re.compile(
    r"((grand |sub-?)?totals?|sum(me|mary)?|gesamt|mean|average|avg|median|std|stdev|sd|count|"
    r"min(imum)?|max(imum)?)\b.{0,20}",
    re.IGNORECASE,
)
_JUDGED_LINES = 200  # enough to outvote any title or note
_ENOUGH_FRACTIONS = 60  # a tenth of true fractions begin with 0, so all 60 miss once in 500 files
_PYTHON_DIGITS = 16  # Python prints this many, and MATLAB and Excel at most 15


class Layout(NamedTuple):
    """How a text table is laid out."""

    delimiter: str | None  # None for runs of spaces
    marks: Marks
    headings: list[str]  # one for each column; empty where it has none
    first: int  # the line of the first row of data
    last: int  # and of the last
    rows: list[list[str]]  # those of the sample
    beyond: list[str]  # the names of any columns of text after the last one of numbers
    skipped: int  # lines of text before the headings, and after the data


def sniff(lines: list[str], wanted: Wanted) -> Layout:
    """Work out a table's `Layout` from all of its lines, or from its first and last few."""
    numbers = [i for i, line in enumerate(lines) if line.strip()]
    filled = [ascii_digits(lines[i]) for i in numbers]
    mark = _delimiter(filled, wanted.decimal)
    # Line by line, so that a stray quote in a title cannot swallow the data.
    rows = [_cells(line, mark) for line in filled]
    first, last = _extent(rows)
    width = max(len(_pattern(row)) for row in rows[first : last + 1])
    clocks = [i for i, cell in enumerate(rows[last]) if CLOCK.fullmatch(cell)]
    width = max([width, *[i + 1 for i in clocks]])
    above = 0 if wanted.heading is False else first
    if first == 0 and last > 0 and _is_numbered_heading(rows, wanted.heading):
        first = above = 1
    leads = [row[0] for row in rows[first : first + 3]]
    labelled = not meant_as_number(leads[0]) or leads in (["0", "1", "2"], ["1", "2", "3"])
    # A blank line separates a title from the headings below it.
    top = above - 1 if above > 1 and numbers[above - 1] > numbers[above - 2] + 1 else 0
    headings = _headings(rows[top:above], filled[top:above], width, mark, labelled)
    # Between the headings and the first numbers, rows of missing samples keep their place. Dashes
    # there are units.
    while (
        first > 0
        and _is_gap(rows[first - 1])
        and "-" not in rows[first - 1]
        and (width == 1 or any(headings))
    ):
        first -= 1
    body = [
        (row + [""] * width)[:width]
        for row in rows[first : last + 1]
        if not row[0].startswith(COMMENTS)
    ]
    marks = find_marks({cell for row in body for cell in row}, wanted.decimal, mark)
    titles = rows[above - 1] if above else []
    extra = {i for row in rows[first : last + 1] for i in range(width, len(row)) if row[i]}
    beyond = [(titles[i : i + 1] or [""])[0] or str(i) for i in sorted(extra)]
    skipped = max(min(above, first) - any(headings), 0) + len(rows) - 1 - last
    return Layout(mark, marks, headings, numbers[first], numbers[last], body, beyond, skipped)


def _cells(line: str, mark: str | None) -> list[str]:
    text = line if mark else " ".join(line.split())
    return [
        c.strip() for c in next(csv.reader([text], delimiter=mark or " ", skipinitialspace=True))
    ]


def _is_gap(row: list[str]) -> bool:
    return all(cell.lower() in MISSING for cell in row)


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The delimiter, from the middle of the sample, where there are no titles."""
    first = max(len(lines) // 2 - _JUDGED_LINES // 2, len(lines) // 4)
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[first : first + _JUDGED_LINES]]

    def usual(mark: str) -> bool:
        return 2 * sum(mark in line for line in sample) > len(sample)

    for mark in "\t;|":
        if usual(mark):
            return mark
    if decimal == "," or not (
        usual(",") or any(re.fullmatch(r"\s*-?\d+,\d+\s*", s) for s in sample)
    ):
        return None
    cells = [cell for line in sample for cell in line.split() if cell.lower() not in MISSING]
    if decimal == "." or not all(map(_DECIMAL_COMMA.fullmatch, cells)):
        return ","
    heads = [line for line in lines[:first] if not all(map(_DECIMAL_COMMA.fullmatch, line.split()))]
    return None if _are_decimals(cells, len(sample), heads) else ","


def _are_decimals(cells: list[str], lines: int, heads: list[str]) -> bool:
    """Whether cells such as "3,25" are one number each, rather than two whole ones."""
    wholes, _, fractions = zip(*[cell.partition(",") for cell in cells], strict=True)
    if (
        len(cells) > lines
        or not all(fractions)
        or any(re.match(r"0\d|\d+[eE]", f) for f in fractions)
    ):
        return True
    steps = set(np.diff([int(whole) for whole in wholes]))
    if (heads and "," in heads[-1]) or (len(wholes) > 2 and len(steps) == 1 and steps != {0}):
        return False
    if heads or "-0" in wholes:
        return True
    if sum(len(fraction) > 1 for fraction in fractions) >= _ENOUGH_FRACTIONS:
        return False
    raise Unusable(
        f"{cells[0]!r} may be one number with a decimal comma, or two whole ones; say which with "
        "--decimal , or --decimal ."
    )


def _pattern(row: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers, up to the last one that is."""
    numeric = [meant_as_number(cell) for cell in row]
    while numeric and not numeric[-1]:
        numeric.pop()
    return tuple(numeric)


def _extent(rows: list[list[str]]) -> tuple[int, int]:
    """The first and the last row of data, between any titles and any footer."""
    patterns = Counter(filter(any, map(_pattern, rows)))
    if not patterns:
        raise Unusable("it has no rows of numbers")
    usual = patterns.most_common(1)[0][0]

    def is_data(row: list[str]) -> bool:
        cells = [
            c
            for c, numeric in zip(row, usual, strict=False)
            if numeric and c.lower() not in MISSING
        ]
        return bool(cells) and all(map(meant_as_number, cells))

    found = [i for i, row in enumerate(rows) if is_data(row)]
    typical = rows[found[len(found) // 2]]
    first, last = found[0], next(i for i in reversed(found) if not _sums_up(rows[i], typical))
    while (
        last + 1 < len(rows) and len(usual) == len(rows[last + 1]) == 1 and _is_gap(rows[last + 1])
    ):
        last += 1
    # Between the headings and the data, a row that begins as the others do is data with a bad cell.
    top = first
    while top > 0 and _has_bad_cell(rows[top - 1], rows[first : first + 3], top > 1):
        top -= 1
    # A workbook's rows end in empty cells.
    if (
        0 < top < first
        and len(rows[top - 1]) == len(rows[first])
        and all(rows[top - 1][1 : len(usual)])
    ):
        first = top
    return first, last


def _sums_up(row: list[str], typical: list[str]) -> bool:
    """Whether a row with numbers is a footer, such as a total, by a label that the data lacks."""
    for cell, usual in zip(row, typical, strict=False):
        if _FOOTER_LABEL.fullmatch(cell) and not _FOOTER_LABEL.fullmatch(usual):
            return not any(map(CLOCK.fullmatch, row)) and not meant_as_number(row[0])
    return False


def _has_bad_cell(row: list[str], below: list[list[str]], under_another: bool) -> bool:
    """Whether a row that is not all numbers still holds a number, a time or a label of the data."""

    def form(cell: str) -> str:
        return re.sub(r"\d+", "0", cell)

    if not under_another or len(row) != len(below[0]):
        return False
    labels = [{form(cell) for cell in column} for column in zip(*below, strict=False)]
    repeats = any(cell and {form(cell)} == usual for cell, usual in zip(row, labels, strict=False))
    return any(_pattern(row)) or any(map(CLOCK.fullmatch, row)) or repeats


def _is_numbered_heading(rows: list[list[str]], given: bool | None) -> bool:
    """Whether the first row is the 0, 1, 2, … that pandas writes over columns without names."""
    indexed = rows[0][0] == "" and rows[1][0] != ""
    top = rows[0][indexed:]
    if given is not None or top != [str(i) for i in range(len(top))]:
        return bool(given)
    below = [cell for row in rows[1:] for cell in row[indexed:] if meant_as_number(cell)]
    whole = [cell.lstrip("-+").isdigit() for cell in below]
    digits = max((len(re.sub(r"^[-+0.,]*|[eE].*|\D", "", cell)) for cell in below), default=0)
    if indexed or (len(top) > 2 and len(rows) > 4) or (digits >= _PYTHON_DIGITS and not any(whole)):
        return True
    if any(whole) or len(rows) < 10:  # the file's writer prints whole numbers without a point
        return False
    raise Unusable(
        f"its first row, {','.join(top)}, may be data or the heading that pandas writes; say which "
        "with --heading or --no-heading"
    )


def _headings(
    above: list[list[str]], lines: list[str], width: int, mark: str | None, labelled: bool
) -> list[str]:
    """From the row above the data, or the one above a row of units."""
    if mark is None:
        above = [_spaced_headings(line, width) for line in lines]
    # R and pandas' printed tables give their row labels no heading at all.
    if above and len(above[-1]) == width - 1 > 0 and all(above[-1]) and labelled:
        above[-1] = ["", *above[-1]]
    above = [row for row in above if not _is_gap(row)]
    full = [row for row in above[-2:] if len(row) >= width and 2 * sum(map(bool, row)) >= width]
    full = [row for row in full if width == 1 or any(row[1:])]
    units = len(full) == 2 and width > 1 and all(len(c.strip("()[]")) <= 4 for c in full[1])
    row = full[0 if units and all(full[0][1:width]) else -1] if full else [""] * width
    return [cell.lstrip("# ") for cell in row[:width]]


def _spaced_headings(line: str, width: int) -> list[str]:
    """Headings may hold spaces themselves. If they cannot be matched to columns, there are none."""
    text = line.strip().lstrip("#% ")
    words = _cells(text, None) if text else []
    with_units = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text)
    ways = [words, with_units, re.split(r"\s{2,}", text), [text] * (width == 1)]
    return next((way for count in (width, width - 1) for way in ways if len(way) == count), [])
