"""Excel's workbooks. A sheet is written out as text, and read as any other table is."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import openpyxl

from rocotorch.io.numbers import meant_as_number
from rocotorch.io.recording import Recording, Unusable, Wanted, check_size, choose, left_out
from rocotorch.io.tables import check_bytes, read_table

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384  # Excel's own limits
_ROW, _CELL, _FORMULA = (re.compile(rb"<(?:\w+:)?%b[ />]" % tag) for tag in (b"row", b"c", b"f"))
_FEWEST_TEXT_NUMBERS = 20  # a sheet of notes has fewer
_UNEVALUATED = "=formula"  # as text, it is never taken for a missing sample


def read_workbook(path: Path, wanted: Wanted) -> Recording:
    """Read one sheet of an Excel workbook as a table."""
    has_formulas = _scan(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # about styles and other things that are not read
        every = _sheets(file, data_only=True)
        sheets = {name: sheet for name, sheet in every.items() if _has_numbers(sheet)}
        if has_formulas and not sheets:
            raise Unusable("its formulas have no stored values; open and save it in a spreadsheet")
        name = choose("sheet", wanted.variable, list(sheets), "variable")
        formulas = (
            _rows(_sheets(file, data_only=False)[name]) if has_formulas else itertools.repeat(())
        )
        text, cells = io.StringIO(), 0
        writer = csv.writer(text, delimiter="\t")
        for row, written in zip(_rows(sheets[name]), formulas, strict=False):
            check_size([cells := cells + len(row) + 1])
            writer.writerow(
                [*itertools.starmap(_text, itertools.zip_longest(row, written)), "", ""]
            )
    notes = [f"sheet {name!r}", *left_out("sheet", [other for other in sheets if other != name])]
    if _UNEVALUATED in text.getvalue():
        notes.append("some formulas have no stored value; open and save it in a spreadsheet")
    table = read_table(io.BytesIO(text.getvalue().encode()), wanted)
    return replace(table, notes=(*notes, *table.notes))


def _scan(path: Path) -> bool:
    """Whether it has formulas. It refuses an oversized sheet, before the slow parser meets it."""
    has_formulas = False
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            rows = cells = 0
            with archive.open(name) as member:
                while "worksheets/" in name and (chunk := member.read(2**22)):
                    rows, cells = rows + len(_ROW.findall(chunk)), cells + len(_CELL.findall(chunk))
                    has_formulas = has_formulas or bool(_FORMULA.search(chunk))
                    _check_limits(rows, cells // (rows + 1))
    return has_formulas


def _check_limits(rows: int, columns: int) -> None:
    if rows > _MOST_ROWS or columns > _MOST_COLUMNS:
        raise Unusable(
            f"a sheet is past Excel's limit of {_MOST_ROWS:,} rows or {_MOST_COLUMNS:,} columns; "
            "export the data as CSV"
        )


def _sheets(file: Any, data_only: bool) -> dict[str, Any]:
    book = openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
    return {sheet.title: sheet for sheet in book.worksheets}


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs write them wrongly
    for count, row in enumerate(sheet.iter_rows(), 1):
        _check_limits(count, len(row))
        # A formula that gave "" is stored as a string with no value.
        yield ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]


def _text(value: Any, formula: Any) -> str:
    if value is None:
        return "" if formula is None else _UNEVALUATED
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(value)):
        return f"{value!r}0"  # with a fourth decimal, its point cannot pass for a thousands mark
    return " ".join(str(value).split())


def _has_numbers(sheet: Any) -> bool:
    """Whether it has any number, or mostly numbers that are stored as text."""
    numbers = words = 0
    for cell in itertools.chain.from_iterable(_rows(sheet)):
        if isinstance(cell, (int, float)):
            return True
        if isinstance(cell, str) and cell.strip():
            is_number = meant_as_number(cell.strip())
            numbers, words = numbers + is_number, words + (not is_number)
    return numbers > words or numbers > _FEWEST_TEXT_NUMBERS
