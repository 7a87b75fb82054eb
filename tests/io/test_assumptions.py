"""Files that a reader could misread without a word."""

import logging
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tifffile
from numpy.testing import assert_array_equal

from rocotorch.io import read
from rocotorch.io.writing import write_signal

VALUES = np.arange(1, 21) * 7 % 11 + 0.5
ROWS = [f"{day},{value}" for day, value in enumerate(VALUES, 1)]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(*lines):
    Path("a.csv").write_text("\n".join(lines), encoding="utf-8")
    return read("a.csv")


@pytest.mark.parametrize("footer", ["Total,115", "Mean,5.75", "Grand total,115\nMax,10.5"])
def test_a_summary_row_is_no_sample(footer):
    assert_array_equal(table("time,y", *ROWS, footer).values, VALUES)


def test_text_in_the_first_data_row_is_an_error_and_no_heading():
    with pytest.raises(ValueError, match=r"data row 1.*oops"):
        table("time,y", "0,oops", *ROWS)


@pytest.mark.parametrize("form", ["{} Jan 2024", "{:02}-Mar-24", '"June {}, 2024"'])
def test_dates_with_month_names_are_the_time(form):
    found = table("when,y", *[f"{form.format(i)},{value}" for i, value in enumerate(VALUES, 1)])
    assert found.time[0] == "when" and np.array_equal(found.values, VALUES)


@pytest.mark.parametrize("row", [0, 7, 19])
def test_a_note_may_hold_a_line_break(row):
    notes = ['"two\nlines, here"' if i == row else "ok" for i in range(20)]
    found = table("time,y,note", *map(",".join, zip(ROWS, notes, strict=True)))
    assert found.time[0] == "time" and np.array_equal(found.values, VALUES)


def test_a_workbooks_numbers_ignore_the_decimal_mark():
    book, values = openpyxl.Workbook(), [1.001, 2.5, -12.345, 1.002, 7]
    for value in values:
        book.active.append([value])
    book.save("a.xlsx")
    assert_array_equal(read("a.xlsx", decimal=",").values, values)


def test_a_cut_tiff_is_refused_when_logging_is_off():
    for frame in np.ones((6, 32, 32), "u2"):
        tifffile.imwrite("a.tif", frame, append=True, metadata=None)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:7000])
    logging.disable()
    try:
        with pytest.raises(ValueError, match=r"a\.tif"):
            read("a.tif")
    finally:
        logging.disable(logging.NOTSET)


def test_each_ome_image_keeps_its_own_pixel_size_and_unit():
    with tifffile.TiffWriter("a.ome.tif", ome=True) as file:
        for name, size in (("first", 0.1), ("second", 0.4)):
            about = {"Name": name, "PhysicalSizeX": size, "PhysicalSizeXUnit": "um"}
            file.write(np.ones((16, 16), "u2"), metadata=about)
    tifffile.tiffcomment(
        "a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace('"um', '"µm').encode()
    )
    source = read("a.ome.tif", variable="1")
    write_signal(Path("out.tif"), source.values.astype(float), source)
    with tifffile.TiffFile("out.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"]) == (0.4, "µm")
