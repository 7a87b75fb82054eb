"""Files as pandas, R, Excel, MATLAB, ImageJ and the field's own libraries write them."""

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import soundfile
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from rocotorch.io import read, recording
from rocotorch.io.writing import write_signal

Y = np.random.default_rng(0).standard_normal(100)
GREY = np.random.default_rng(0).integers(1, 255, (12, 16)).astype("u1")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize(("columns", "rows"), [(1, 100), (3, 100), (2, 20_000)])
def test_pandas_defaults_and_dropped_frames(index, columns, rows):
    values = np.random.default_rng(0).standard_normal((rows, columns))
    values[rows // 2 : rows // 2 + 3] = np.nan
    pd.DataFrame(values).to_csv("a.csv", index=index)
    assert_array_equal(read("a.csv").values, values.T.squeeze())


def test_a_large_table_with_clutter_and_a_bad_cell(tmp_path):
    rows = [f"{i / 10};{i % 7},5".replace(".", ",") for i in range(40_000)]
    (tmp_path / "a.csv").write_text("\n".join(["Title", "", "Zeit;U", *rows, "", "exported today"]))
    table = read("a.csv")
    assert_array_equal(table.values, np.arange(40_000) % 7 + 0.5)
    assert table.time[1][25] == "2.5" and table.times(np.array([25.5])) == pytest.approx(2.55)
    (tmp_path / "a.csv").write_text("\n".join([*rows[:20_000], "1;oops", *rows[20_000:]]))
    with pytest.raises(ValueError, match=r"row 20001.*oops"):
        read("a.csv")


@pytest.mark.parametrize(
    ("text", "flag", "choice", "expected"),
    [
        (
            "1410,677\n1395,702\n1402,655\n",
            "--decimal",
            {"decimal": "."},
            [[1410, 1395, 1402], [677, 702, 655]],
        ),
        (
            "1410,677\n1395,702\n1402,655\n",
            "--decimal",
            {"decimal": ","},
            [1410.677, 1395.702, 1402.655],
        ),
        ("0\n" + "0.5\n0.25\n" * 6, "--heading", {"heading": True}, [0.5, 0.25] * 6),
        ("0\n" + "0.5\n0.25\n" * 6, "--heading", {"heading": False}, [0] + [0.5, 0.25] * 6),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(tmp_path, text, flag, choice, expected):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=flag):
        read("a.csv")
    assert_array_equal(read("a.csv", **choice).values, expected)


@pytest.mark.parametrize(
    "text",
    [
        '"a" "b"\n"1" 5 1.5\n"2" 3 2.5\n"3" 4 9\n',
        "Time (s)  a  b\n0 5 1.5\n1 3 2.5\n2 4 9\n",
        "t,a,note,b\n0,5,x,1.5\n1,3,y,2.5\n2,4,,9\n",
    ],
)
def test_headings_stay_with_their_columns_and_a_rising_signal_is_kept(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    table = read("a.txt")
    assert table.names == ("a", "b")
    assert_array_equal(table.values, [[5, 3, 4], [1.5, 2.5, 9]])


def test_a_table_as_an_image_keeps_its_rows():
    image = np.arange(20.0).reshape(4, 5) / 3
    np.savetxt("a.csv", image, delimiter=",")
    assert_array_equal(read("a.csv", matrix=True).values, image)


def test_a_workbook_by_sheet():
    with pd.ExcelWriter("a.xlsx") as book:
        for name, y in (("first", Y), ("second", -Y)):
            pd.DataFrame({"time (s)": np.arange(100) / 30, "cell": y}).to_excel(
                book, sheet_name=name
            )
    with pytest.raises(ValueError, match="--variable from 'first', 'second'"):
        read("a.xlsx")
    table = read("a.xlsx", variable="second")
    assert_allclose(table.values, -Y)
    assert table.time[0] == "time (s)"


def test_matlab_structs_cells_and_scalars():
    cells = np.array([Y[:50], Y], object)
    scipy.io.savemat(
        "a.mat",
        {"cell": {"trace": Y, "fs": 30.0, "name": "a"}, "trials": cells},
        do_compression=True,
    )
    with pytest.raises(ValueError, match=r"'cell.trace', 'trials.0', 'trials.1'"):
        read("a.mat")
    chosen = read("a.mat", variable="cell.trace")
    assert_array_equal(chosen.values, Y)
    write_signal("b.mat", chosen.values, chosen)
    assert chosen.rate == 30 and scipy.io.loadmat("b.mat")["signal"].shape == (1, 100)
    scipy.io.savemat("a.mat", {"rate": 30.0})
    with pytest.raises(ValueError, match="only single numbers"):
        read("a.mat")


def test_matlab_v73_has_matlabs_order_of_axes(tmp_path):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["#refs#/a"], file["label"] = GREY.T, np.arange(20, dtype="u2")
        file["frames"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        for name, kind in (("#refs#/a", b"uint8"), ("label", b"char"), ("frames", b"cell")):
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    found = read("a.mat")
    assert found.names == ("frames.0",)
    assert_array_equal(found.values, GREY)


def test_nwb_has_time_first_with_units_and_a_rate():
    with h5py.File("a.nwb", "w") as file:
        file["acquisition/roi/data"], file["acquisition/roi/starting_time"] = np.c_[Y, -Y], 2.0
        file["acquisition/roi/data"].attrs["conversion"] = 0.5
        file["acquisition/roi/starting_time"].attrs["rate"] = 10.0
        file["general/ids"] = np.arange(40)
    series = read("a.nwb")
    assert_array_equal(series.values, np.c_[Y, -Y] / 2)
    assert series.axes == "TQ" and series.times(np.array([5])) == 2.5


def test_hdf5_links_to_other_files_are_not_followed(tmp_path):
    with h5py.File("other.h5", "w") as file:
        file["y"] = Y
    Y.tofile("raw.bin")
    with h5py.File("a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink("other.h5", "y")
        file.create_dataset("stored", Y.shape, Y.dtype, external=[("raw.bin", 0, Y.nbytes)])
    with pytest.raises(ValueError, match="not followed"):
        read("a.h5")


def test_fits_scaling_blanks_compression_and_coordinates():
    image = fits.ImageHDU(GREY.astype("i2"), name="SCI")
    image.header.update(BSCALE=2, BZERO=10, BLANK=int(GREY[0, 0]), CRVAL1=132.8)
    fits.HDUList([fits.PrimaryHDU(), image, fits.CompImageHDU(GREY, name="MASK")]).writeto("a.fits")
    found = read("a.fits")
    assert_array_equal(found.values, np.where(GREY[0, 0] == GREY, np.nan, 2.0 * GREY + 10))
    assert_array_equal(read("a.fits", variable="mask").values, GREY)
    write_signal("b.fits", found.values, found)
    assert fits.getheader("b.fits")["CRVAL1"] == 132.8
    assert_array_equal(read("b.fits").values, found.values)


@pytest.mark.parametrize("name", ["a.h5", "a.fits", "a.flac", "a.xlsx", "a.csv"])
def test_the_size_limit_holds_for_every_format(name, monkeypatch):
    with h5py.File("a.h5", "w") as file:
        file["y"] = Y
    fits.writeto("a.fits", Y)
    soundfile.write("a.flac", Y / 8, 8000, "PCM_24")
    pd.DataFrame({"y": Y}).to_excel("a.xlsx", index=False)
    np.savetxt("a.csv", Y)
    assert_allclose(read(name).values, Y / (8 if name == "a.flac" else 1), atol=1e-6)
    monkeypatch.setattr(recording, "MOST_VALUES", 50)
    with pytest.raises(ValueError, match="over the limit"):
        read(name)


@pytest.mark.parametrize(
    "dialect",
    [
        {"imagej": True, "metadata": {"unit": "um", "spacing": 0.5}},
        {"ome": True, "metadata": {"PhysicalSizeX": 0.1}},
    ],
)
def test_a_hyperstack_keeps_its_axes_and_pixel_size(tmp_path, dialect):
    stack, metadata = np.resize(GREY, (4, 2, 12, 16)), dialect["metadata"] | {"axes": "ZCYX"}
    tifffile.imwrite(
        "a.tif",
        stack,
        resolution=(10, 10),
        photometric="minisblack",
        **dialect | {"metadata": metadata},
    )
    source = read("a.tif")
    write_signal(tmp_path / "b.tif", source.values.astype("f4"), source)
    again = read("b.tif")
    assert_array_equal(again.values, stack)
    assert again.axes == "ZCYX" and again.metadata == source.metadata and again.metadata["metadata"]


RAMP = np.outer([0, 257, 0], np.arange(256)).astype("u2")
COLOUR = np.stack([GREY, GREY // 2, GREY // 3], -1)


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        (
            lambda p: tifffile.imwrite(
                p, np.stack([GREY] * 4), photometric="minisblack", planarconfig="separate"
            ),
            np.stack([GREY] * 4, -1),
        ),
        (lambda p: Image.fromarray(COLOUR).convert("RGBA").save(p), COLOUR),
        (lambda p: tifffile.imwrite(p, GREY, imagej=True, colormap=RAMP), GREY),
        (lambda p: Image.fromarray(COLOUR).convert("CMYK").save(p), COLOUR),
        (
            lambda p: tifffile.imwrite(
                p, GREY.astype("u2"), photometric="miniswhite", bitspersample=12
            ),
            4095 - GREY.astype(int),
        ),
        (
            lambda p: [
                tifffile.imwrite(p, a, append=True, metadata=None) for a in (GREY[::4, ::4], GREY)
            ],
            GREY,
        ),
    ],
    ids=["four planes", "alpha", "display table", "CMYK", "inverted", "thumbnail"],
)
def test_tiffs_are_read_as_light(write, expected):
    write("a.tif")
    assert_allclose(read("a.tif").values, expected, atol=1e-3)


def test_pillows_own_size_limit_does_not_apply(monkeypatch):
    Image.fromarray(GREY).save("a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert_array_equal(read("a.png").values, GREY)


def test_frames_that_an_ome_tiff_lacks_are_not_zeros():
    tifffile.imwrite("a.ome.tif", np.stack([GREY] * 2), metadata={"axes": "TYX"})
    header = tifffile.tiffcomment("a.ome.tif").replace('SizeT="2"', 'SizeT="5"')
    tifffile.tiffcomment("a.ome.tif", header.encode())
    with pytest.raises(ValueError, match="missing"):
        read("a.ome.tif")


def test_nwb_scales_each_channel_and_follows_linked_timestamps():
    with h5py.File("a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["clock/timestamps"] = 9 + np.arange(100) / 50
        file["probe/data"], file["probe/channel_conversion"] = np.c_[Y, Y], [3.0, 0.5]
        file["probe/timestamps"] = h5py.SoftLink("/clock/timestamps")
    found = read("a.nwb", variable="probe/data")
    assert_allclose(found.values, np.c_[3 * Y, Y / 2])
    assert found.times(np.array([0, 50])).tolist() == [9, 10]


@pytest.mark.parametrize("cell", ["12\xa0345,5", "12\u202f345,5", "12.345,5"])
def test_thousands_marks_are_read(cell, tmp_path):
    (tmp_path / "a.csv").write_text(f"a;b\n0,5;{cell}\n-0,25;2,5\n0,75;1\n", encoding="utf-8")
    assert_array_equal(read("a.csv", column="b").values, [12345.5, 2.5, 1])


def test_formulas_without_values_are_named():
    book = openpyxl.Workbook()
    for row in [["raw", "twice"], *([y, f"=2*A{i}"] for i, y in enumerate(Y, 2))]:
        book.active.append(row)
    book.save("a.xlsx")
    assert "formula" in " ".join(read("a.xlsx").notes)


@pytest.mark.parametrize("kind", ["wav", "rf64", "w64", "au", "aiff"])
def test_cut_sound_is_refused(kind, tmp_path):
    path = tmp_path / f"a.{kind}"
    soundfile.write(path, Y / 4, 8000, "PCM_24")
    path.write_bytes(path.read_bytes()[:-90])
    with pytest.raises(ValueError, match=r"cut|truncated"):
        read(path)


def test_unsigned_64_bit_fits():
    fits.writeto("a.fits", GREY.astype("u8"))
    assert_array_equal(read("a.fits").values, GREY)
