"""Reading text tables. A sample of the lines shows the layout, and pandas parses the rest."""

import codecs
import io
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from rocotorch.io.numbers import CLOCK, MISSING, NUMBER, Marks, meant_as_number, value
from rocotorch.io.recording import Cells, Recording, Unusable, Wanted, check_size, choose, left_out
from rocotorch.io.sniffing import COMMENTS, Layout, sniff

MOST_BYTES = 2_000_000_000  # about what the limit on values takes as short numbers
_SAMPLE_BYTES = 2**16  # from each end of the file
_NOTE_LINES = 12  # the most that one row may span
# A row whose quotes all enclose whole cells, up to its true end.
_BROKEN_CELL = re.compile(
    rb'(\xef\xbb\xbf)?([^"\r\n]*?(?<![^,;|\t \xbf])"([^"]|"")*+"(?![^,;|\t\r\n]))++[^"\r\n]*+(?!")'
)
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_TIME_HEADING = re.compile(
    r"(elapsed.?)?(time\w*|date\w*|zeit|temps|tiempo|sec(ond)?s?|ms|t|t_m?s)\b", re.IGNORECASE
)
_COUNT_HEADING = re.compile(r"(frames?|samples?|index|unnamed: 0)\b", re.IGNORECASE)


def read_text(path: Path, wanted: Wanted) -> Recording:
    """Read a table from a text file, whatever its encoding."""
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(1000)
        wide = next((name for marks, name in _BYTE_ORDER_MARKS if head.startswith(marks)), None)
        if wide is None and head.count(0) > len(head) // 4:
            wide = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        if wide is None:
            return read_table(file, wanted)
    return read_table(io.BytesIO(path.read_bytes().decode(wide, "replace").encode()), wanted)


def check_bytes(size: int) -> None:
    """Raise an error if text of this size is too large to read."""
    if size > MOST_BYTES:
        raise Unusable(
            f"it is over the limit of {MOST_BYTES // 10**9} GB for text; save it as .npy"
        )


def read_table(file: IO[bytes], wanted: Wanted) -> Recording:
    """Read a table from an open binary file."""
    size, lines = _sampled_lines(file)
    layout = sniff([_decoded(line) for line in lines], wanted)
    start = sum(map(len, lines[: layout.first]))
    end = size - sum(map(len, lines[layout.last + 1 :]))
    width, sampled = len(layout.headings), sum(map(len, lines[layout.first : layout.last + 1]))
    check_size([(end - start) * len(layout.rows) // sampled, width])
    if len(layout.rows) == 1 and sampled == end - start:  # one row of samples
        cells = [
            cell for cell in layout.rows[0] if meant_as_number(cell) or cell.lower() in MISSING
        ]
        return Recording(_numbers("0", cells, layout.marks), "table", ("0",))

    given = [name or str(i) for i, name in enumerate(layout.headings)]
    names = [name if given.index(name) == i else f"{name}.{i}" for i, name in enumerate(given)]
    columns = list(zip(*layout.rows, strict=True))
    times = _time_columns(layout.headings, columns, wanted.matrix)
    chosen = _chosen(
        names, [i for i in range(width) if _is_numeric(columns[i])], times, wanted.column
    )
    clock = next((i for i in times if i not in chosen), None)

    file.seek(start)
    frame = _parsed(
        _Excerpt(file, end - start), layout, {*chosen, *times[:1]}, sampled == end - start
    )
    values = np.array([_numbers(names[i], frame.pop(i).to_numpy(), layout.marks) for i in chosen])
    notes = _notes(layout, names, {*chosen, clock}, wanted)
    if wanted.matrix and len(chosen) > 1:
        return Recording(
            values.T,
            "matrix",
            notes=(*notes, *left_out("time column", [names[i] for i in times[:1]])),
        )
    time = (
        None if clock is None or clock not in frame else (names[clock], _time_cells(frame[clock]))
    )
    blank = any(not line.strip() for line in lines[layout.first : layout.last]) and width == 1
    notes += ("blank lines were skipped; write NaN for a missing sample",) * blank
    selected = tuple(names[i] for i in chosen)
    return Recording(
        values[0] if len(chosen) == 1 else values, "table", selected, time, notes=notes
    )


def _notes(layout: Layout, names: list[str], used: set[Any], wanted: Wanted) -> tuple[str, ...]:
    """What the reader left out by its own choice."""
    columns = zip(names, layout.headings, zip(*layout.rows, strict=True), strict=True)
    unused = [
        name
        for i, (name, heading, cells) in enumerate(columns)
        if i not in used and (heading or any(cells))
    ]
    notes = left_out("column", [*unused, *layout.beyond]) if wanted.column is None else []
    return (
        *notes,
        *[f"skipped {layout.skipped} lines of text around the table"] * bool(layout.skipped),
    )


def _sampled_lines(file: IO[bytes]) -> tuple[int, list[bytes]]:
    """The file's size, and its lines with their endings: all of them, or those at each end."""
    size, sample = file.seek(0, io.SEEK_END), _SAMPLE_BYTES
    while True:
        file.seek(0)
        if size <= 4 * sample:
            return size, _records(file.read())
        head = _records(file.read(sample))[:-_NOTE_LINES]
        file.seek(size - sample)
        tail = _records(file.read())[_NOTE_LINES:]
        if min(len(head), len(tail)) >= 16:
            return size, head + tail
        sample *= 8


def _records(text: bytes) -> list[bytes]:
    """The lines with their endings. A quoted cell may span a few; a stray quote joins nothing."""
    lines, records, i = text.splitlines(keepends=True), [], 0
    while i < len(lines):
        spans = (
            _BROKEN_CELL.match(b"".join(lines[i : i + _NOTE_LINES])) if b'"' in lines[i] else None
        )
        count = len(spans[0].splitlines()) if spans else 1
        records.append(b"".join(lines[i : i + count]))
        i += count
    return records


def _decoded(line: bytes) -> str:
    if b"\0" in line:
        raise Unusable("it is not text; check that its suffix matches its format")
    try:
        text = line.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so at worst a heading looks wrong.
        text = line.decode("cp1252", errors="replace")
    return re.sub(r"[\r\n]+", " ", text.rstrip("\r\n\x1a"))


class _Excerpt(io.RawIOBase):
    """The next `size` bytes of a file."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.left = file, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.file.read(min(len(buffer), self.left))
        buffer[: len(data)] = data
        self.left -= len(data)
        return len(data)


def _parsed(body: _Excerpt, layout: Layout, columns: set[int], as_text: bool) -> pd.DataFrame:
    """The data's rows. A column in which pandas meets anything but numbers comes back as text."""
    missing = [spelling for word in MISSING for spelling in (word, word.upper())] + ["NaN", "None"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about columns of mixed types, and longer rows
        frame = pd.read_csv(
            # Reading it as text gives every line one ending; the parser trips on a lone "\r".
            io.TextIOWrapper(io.BufferedReader(body, 2**18), "utf-8-sig", errors="replace"),
            sep=layout.delimiter or r"\s+",
            decimal="." if layout.marks.decimal == layout.delimiter else layout.marks.decimal,
            names=range(len(layout.headings)),
            usecols=sorted({0, *columns}),
            index_col=False,
            skipinitialspace=True,
            dtype=object if as_text else None,
            na_values=None if as_text else missing,
            keep_default_na=False,
            float_precision="round_trip",
        )
    if frame[0].dtype.kind in "iuf":
        return frame
    return frame[~frame[0].astype(str).str.startswith(COMMENTS)]


def _is_numeric(cells: tuple[str, ...]) -> bool:
    known = [cell for cell in cells if cell.lower() not in MISSING]
    return 2 * sum(map(meant_as_number, known)) > len(known)


def _time_columns(headings: list[str], columns: list[tuple[str, ...]], matrix: bool) -> list[int]:
    """The columns that count time or rows, with the best clock first."""
    ranks = {}
    for i, (heading, cells) in enumerate(zip(headings, columns, strict=True)):
        if not _is_numeric(cells):
            if any(cells) and all(map(CLOCK.fullmatch, filter(None, cells))):
                ranks[i] = 1
            continue
        values = np.array([float(_plain(cell)) for cell in cells if NUMBER.fullmatch(cell)])
        steps = np.diff(values[np.isfinite(values)])
        # An axis may fall, as wavenumbers do. A few rows may also fall by chance.
        if i == 0 and len(steps) > 3 and steps.max() <= 0:
            steps = -steps
        if len(steps) == 0 or steps.min() < 0 or steps.max() == 0:
            continue
        # In the first column a clock may jitter. Elsewhere, only an exact ramp is not a signal.
        slack = (0.5 if i == 0 else 0.01) * np.median(steps)
        even = slack > 0 and np.mean(np.abs(steps - np.median(steps)) <= slack) > 0.9
        if _TIME_HEADING.match(heading):
            ranks[i] = 0
        elif _COUNT_HEADING.match(heading) or (i == 0 and not heading and any(headings)):
            ranks[i] = 3
        elif even and len(columns) > 1 and not matrix:
            ranks[i] = 2
    guesses = [i for i in ranks if ranks[i] == 2]
    for i in guesses if min(ranks.values(), default=2) < 2 and guesses != [0] else guesses[1:]:
        del ranks[i]  # one clock is enough, so the others are signals that rise
    return sorted(ranks, key=ranks.__getitem__)


def _chosen(
    names: list[str], numeric: list[int], times: list[int], wanted: str | None
) -> list[int]:
    signals = {names[i]: i for i in numeric if i not in times}
    if times and not signals and wanted is None:
        raise Unusable(f"it has only the time column {names[times[0]]!r}, and no signal")
    everything = {str(i): i for i in numeric} | {names[i]: i for i in numeric}
    if wanted in everything:
        return [everything[wanted]]
    if wanted is None and signals:
        return list(signals.values())
    return [signals[choose("column", wanted, list(signals))]]


def _plain(cell: str) -> str:
    return cell.replace(",", ".") if NUMBER.fullmatch(cell) else cell


def _time_cells(column: pd.Series) -> Cells | list[str]:
    if column.dtype.kind in "iuf":
        return Cells(column.to_numpy())
    return [_plain(str(cell).strip()) for cell in column.fillna("")]


def _numbers(heading: str, cells: Any, marks: Marks) -> np.ndarray:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return cells.astype(np.float64, copy=False)
    values = np.empty(len(cells))
    for row, given in enumerate(cells):
        if (number := value(given, marks)) is None:
            raise Unusable(
                f"data row {row + 1} of column {heading!r} holds {str(given).strip()[:30]!r}, "
                "which is not a number; correct it, or empty the cell to mark it missing"
            )
        values[row] = number
    return values
