import imagecodecs
import numpy as np
import pytest
import scipy.io
import soundfile
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

from rocotorch import io
from rocotorch.io import recording

VALUES = np.array([0.5, -1.25, 3.0, np.nan, 0.125, 2.5, -0.75, 1.0])
PIXELS = np.random.default_rng(0).integers(0, 2**16, (6, 7, 4), dtype=np.uint16)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ","), (";", "."), (" ", ".")]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    flags=st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_a_table_reads_alike_however_it_was_saved(
    tmp_path_factory, encoding, style, newline, flags
):
    (mark, point), (title, heading, blanks, time_last) = style, flags
    cells = [
        (str(i / 4), "" if np.isnan(v) and mark != " " else str(v)) for i, v in enumerate(VALUES)
    ]
    rows = [("Zeit", "µV")] * heading + cells
    lines = [mark.join(row[::-1] if time_last else row).replace(".", point) for row in rows]
    if blanks:
        lines = [*lines[:3], "", *lines[3:], mark, ""]
    path = tmp_path_factory.mktemp("table") / "y.csv"
    path.write_bytes(newline.join(["Cell 7, left side", ""] * title + lines).encode(encoding))
    table = io.read(path)
    assert_array_equal(table.values, VALUES)
    assert not heading or table.names == ("µV",)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,5\n-1,25\n3\n2,5\n", [0.5, -1.25, 3, 2.5]),
        ("0,5\n1,7\n2,3\n3,9\n", [5, 7, 3, 9]),
        ("a,b\n0,5\n9,7\n2,3\n", [[0, 9, 2], [5, 7, 3]]),
        ("Title,,\ntime,1,2\n0,5,1\n1,7,9\n2,3,4\n", [[5, 7, 3], [1, 9, 4]]),
        ("4,1,3,2\n", [4, 1, 3, 2]),
        ('v\n4\n""\n3\n7\n', [4, np.nan, 3, 7]),
        ("v\n4\n\n3\n7\n", [4, 3, 7]),
        ("when,v\n10:00:01,4\n10:00:02,1\n10:00:03,2\n", [4, 1, 2]),
        ("time,v\ns,mV\n0,4\n0.1,1\n0.7,2\nmean,n/a\n", [4, 1, 2]),
        ("t,v\n0,\n1,4\n2,1\n3,2\n4,\n", [np.nan, 4, 1, 2, np.nan]),
    ],
)
def test_ambiguous_tables(tmp_path, text, expected):
    (tmp_path / "y.csv").write_text(text)
    assert_array_equal(io.read(tmp_path / "y.csv").values, expected)


def test_choices_are_listed_and_can_be_made(tmp_path):
    (tmp_path / "y.csv").write_text("time,a,b\n0,5,1\n1,7,9\n2,3,4\n")
    assert_array_equal(io.read(tmp_path / "y.csv", column="b").values, [1, 9, 4])
    assert_array_equal(io.read(tmp_path / "y.csv", column="1").values, [5, 7, 3])
    with pytest.raises(ValueError, match="--column from 'a', 'b'"):
        io.read(tmp_path / "y.csv", column="c")
    arrays = {"a": np.arange(20.0), "b": np.ones(30), "rate": 5}
    np.savez(tmp_path / "y.npz", **arrays)
    scipy.io.savemat(tmp_path / "y.mat", arrays)
    for name in ("y.npz", "y.mat"):
        assert_array_equal(io.read(tmp_path / name, variable="a").values, arrays["a"])
        with pytest.raises(ValueError, match=r"--variable from 'a', 'b'$"):
            io.read(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\n0\n1\n2\n", "only the time column"),
        ("v\n4\n1\noops\n3\n", "row 3.*'oops'"),
        ("", "no rows"),
        ("a,b\n#DIV/0!,4\n1,2\n0,7\n", "row 1.*#DIV"),
        ("a,b\n(1.5,4\n0.5),2\n0.5,7\n", "row 1.*1.5"),
        ("a,b\nabout 2,4\n1.5,2\n0.5,7\n", "row 1.*about"),
    ],
)
def test_unusable_tables_are_explained(tmp_path, text, message):
    (tmp_path / "y.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        io.read(tmp_path / "y.csv")


def test_images_keep_their_depth_and_lose_their_alpha(tmp_path):
    # The alpha is opaque, since a transparent picture is composited; test_pictures.py tests that.
    opaque = np.dstack([PIXELS[..., :3], np.full_like(PIXELS[..., 0], 2**16 - 1)])
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(opaque))
    Image.fromarray(PIXELS[..., 0]).save(tmp_path / "grey.png")
    tifffile.imwrite(
        tmp_path / "stack.tif", PIXELS / 7, photometric="minisblack", compression="lzw"
    )
    assert_array_equal(io.read(tmp_path / "deep.png").values, PIXELS[..., :3])
    assert_array_equal(io.read(tmp_path / "grey.png").values, PIXELS[..., 0])
    assert_array_equal(io.read(tmp_path / "stack.tif").values, PIXELS / 7)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_png_and_tiff_turn_upright_alike(tmp_path, orientation):
    image, exif = Image.fromarray(PIXELS[..., :3].astype(np.uint8)), Image.Exif()
    exif[274] = orientation
    image.save(tmp_path / "y.png", exif=exif)
    tifffile.imwrite(tmp_path / "y.tif", np.asarray(image), extratags=[(274, "H", 1, orientation)])
    upright = io.read(tmp_path / "y.png").values
    assert upright.shape[:2] == ((7, 6) if orientation > 4 else (6, 7))
    assert_array_equal(io.read(tmp_path / "y.tif").values, upright)


WRITERS = {
    "y.npy": np.save,
    "y.npz": np.savez,
    "y.mat": lambda path, y: scipy.io.savemat(path, {"y": y}),
    "y.wav": lambda path, y: soundfile.write(path, y.ravel() / 255, 8000),
    "y.tif": lambda path, y: [
        tifffile.imwrite(path, y, append=True, metadata=None) for _ in range(4)
    ],
    **dict.fromkeys(["y.png", "y.jpg"], lambda path, y: Image.fromarray(y).save(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_oversized_truncated_and_corrupt_files_get_one_line(tmp_path, monkeypatch, name):
    path = tmp_path / name
    WRITERS[name](path, np.random.default_rng(0).integers(0, 256, (40, 40), dtype=np.uint8))
    assert io.read(path).values.size % 1600 == 0
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="over the limit"):
        patch.setattr(recording, "MOST_VALUES", 1000)
        io.read(path)
    whole = path.read_bytes()
    for content in (whole[: len(whole) // 2], b"junk" * 50, b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"\Acannot read .*(truncated|corrupt).*\Z"):
            io.read(path)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "y.npy", np.array([{}, 1], object))
    with pytest.raises(ValueError, match="rather than numbers"):
        io.read(tmp_path / "y.npy")
