"""Pictures in and out: any format by its content, transparency, and what the output keeps."""

import json

import imagecodecs
import numpy as np
import openpyxl
import pytest
import tifffile
from examples import shaken
from PIL import Image, ImageCms

import rocotorch as rt
from rocotorch.cli import main
from rocotorch.io import folders, pictures

GREY = shaken(40, 5)[0].clip(0, 1)
COLOUR = np.uint8(255 * GREY[..., None] * [1, 0.8, 0.6])
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def run(path):
    assert main(["run", str(path), "--preset=photo", "-k", "5", "-q", "-o", str(path.parent)]) == 0


@pytest.mark.parametrize("name", ["a.jpg", "a.tif", "a.jfif", "a.download", "a"])
@pytest.mark.parametrize("kind", ["WEBP", "BMP", "PNG", "TIFF", "HEIF"])
def test_content_decides_the_format(kind, name, tmp_path):
    pictures._register_heic()
    Image.fromarray(COLOUR).save(
        tmp_path / name, kind, quality=100
    ) if kind != "TIFF" else tifffile.imwrite(tmp_path / name, COLOUR)
    assert np.abs(rt.io.read(tmp_path / name).values - 1.0 * COLOUR).mean() < 3


def test_heic_without_its_decoder_names_the_package(tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "_register_heic", lambda: False)
    monkeypatch.setattr(Image, "ID", ["PNG"])
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(40))
    with pytest.raises(ValueError, match="pip install pillow-heif"):
        rt.io.read(tmp_path / "a.heic")


@pytest.mark.parametrize("suffix", ["png", "webp", "tif"])
@pytest.mark.parametrize("ink", [0, 255])
def test_transparency_is_composited_on_a_contrasting_background(ink, suffix, tmp_path):
    alpha = np.uint8(255 * np.eye(8))
    Image.fromarray(np.dstack([0 * alpha + ink] * 3 + [alpha])).save(
        tmp_path / f"a.{suffix}", lossless=True
    )
    assert np.array_equal(
        rt.io.read(tmp_path / f"a.{suffix}").values[..., 0], alpha if ink else 255 - alpha
    )


@pytest.mark.parametrize("suffix", ["jpg", "png"])
def test_damaged_exif_does_not_stop_a_sound_picture(suffix, tmp_path):
    Image.fromarray(COLOUR).save(tmp_path / f"a.{suffix}", exif=b"Exif\0\0" + bytes(32))
    assert rt.io.read(tmp_path / f"a.{suffix}").values.shape == COLOUR.shape


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_the_deblurred_picture_keeps_its_format_profile_and_resolution(suffix, tmp_path):
    Image.fromarray(COLOUR).save(tmp_path / f"a.{suffix}", icc_profile=PROFILE, dpi=(600, 600))
    run(tmp_path / f"a.{suffix}")
    for written in {"png", suffix}:
        with Image.open(tmp_path / f"a.deblurred.{written}") as picture:
            assert picture.info["icc_profile"] == PROFILE and round(picture.info["dpi"][0]) == 600


def test_sixteen_bits_and_every_page_are_kept(tmp_path):
    deep = np.uint16(65535 * GREY)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([deep] * 3)))
    tifffile.imwrite(tmp_path / "b.tif", np.stack([deep, deep.T]), photometric="minisblack")
    for name, shape in (("a.png", (40, 40, 3)), ("b.tif", (2, 40, 40))):
        run(tmp_path / name)
        values = rt.io.read(tmp_path / name.replace(".", ".deblurred.")).values
        assert (values.shape, values.dtype) == (shape, np.uint16)


def test_run_takes_a_folder_and_passes_over_its_own_results(tmp_path):
    for name in ("a.png", "b.webp", ".hidden.png"):
        Image.fromarray(COLOUR).save(tmp_path / name)
    for _ in range(2):
        assert (
            main(
                ["run", str(tmp_path), "--preset=photo", "-k", "5", "-o", str(tmp_path), "--force"]
            )
            == 0
        )
    assert sorted(path.name for path in tmp_path.glob("*.json")) == [
        "a.report.json",
        "b.report.json",
    ]
    assert (
        json.loads((tmp_path / "b.report.json").read_text())["files"]["deblurred_as_input"]
        == "b.deblurred.webp"
    )


def test_a_listing_follows_links_once_and_skips_hidden_folders(tmp_path):
    for name in ("data/a.png", "data/.copies/a.png", "data/notes.txt", "elsewhere/b.png"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for link, target in (("linked", "elsewhere"), ("loop", "data"), ("gone.png", "nothing")):
        (tmp_path / "data" / link).symlink_to(tmp_path / target)
    listing = folders.listed(tmp_path / "data", [".png"])
    assert [path.name for path in listing.files] == ["a.png", "b.png"]
    assert listing.skipped.total() == 4 and "using 2 files; skipped" in str(listing)


@pytest.mark.parametrize("first_time", ["0", "start"])
def test_a_workbook_of_numbers_as_text(first_time, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("time", "dff"),
        (first_time, "0.25"),
        *[(f"{i / 10}", f"{np.sin(i):.4f}") for i in range(1, 20)],
    ]:
        book.active.append(row)
    book.save(tmp_path / "cell.xlsx")
    recording = rt.io.read(tmp_path / "cell.xlsx")
    assert recording.names == ("dff",) and recording.values[0] == 0.25


def test_an_axis_may_fall(tmp_path):
    table = np.c_[np.linspace(1800, 200, 17), np.sin(np.arange(17))]
    np.savetxt(
        tmp_path / "a.csv", table, delimiter=",", header="Raman shift,Intensity", comments=""
    )
    assert rt.io.read(tmp_path / "a.csv").times(np.array([1.5])) == 1650
