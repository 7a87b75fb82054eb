"""Run the examples in the README and the manual."""

import importlib
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from examples import blocks, pulses, rectangles
from PIL import Image

import rocotorch as rt
from rocotorch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted((ROOT / "docs").glob("benchmarks/*.md")),
    *sorted((ROOT / "docs").glob("method/*.md")),
]


def write_the_files_that_the_examples_name():
    y = rt.data.synthetic(600, 10, seed=0).y
    np.save("y.npy", y)
    scipy.io.savemat("scan.mat", {"echo": np.c_[y, y[::-1]]})
    trace = rt.convolve(np.abs(rt.data.sparse_signal(900, 0.02, 0)), 0.9 ** np.arange(40))
    np.savetxt("cell.csv", rt.data.add_noise(trace, 20, 0), header="dff", comments="")
    (first, *_), (second, *_) = pulses(0), pulses(1)
    leads = np.c_[first + second[::-1], first - second[::-1]]
    np.savetxt("ecg.csv", leads, delimiter=",", header="I,II", comments="")
    points = np.abs(rt.data.sparse_signal((2, 32, 32), 0.01, 0))
    tifffile.imwrite("frames.tif", rt.convolve(points, rt.data.gaussian_kernel((5, 5), 0)))
    Image.fromarray(np.uint8(255 * rectangles(96))).save("shaken.jpg")
    Path("my-pictures").mkdir()
    Image.fromarray(np.uint8(255 * rectangles(48))).save("my-pictures/one.webp")
    Image.fromarray(np.uint8(255 * blocks(5)[0][0, 0, :50, :50])).save("page.png")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    write_the_files_that_the_examples_name()
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        exec(code, names)
    for command in re.findall(r"^rocotorch (run .*)$", text, re.MULTILINE):
        assert main(shlex.split(command, comments=True)) == 0, command
    # The manual's build writes the thumbnails, and fails if one is missing.
    for link in re.findall(r"\]\((?!https?:|#|thumbnails/)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_ci_runs_the_readmes_two_commands_in_order():
    pages = PAGES[0], ROOT / ".ci" / "run"
    pattern = re.compile(r"^python3 .*(?:demo|pytest)", re.MULTILINE)
    readme, script = (pattern.findall(page.read_text(encoding="utf-8")) for page in pages)
    assert readme == script and [command.split("/")[-1] for command in readme] == [
        "rocotorch demo",
        "pytest",
    ]


@pytest.mark.parametrize(
    "module", ["rocotorch", "rocotorch.nn", "rocotorch.train", "rocotorch.core"]
)
def test_the_reference_lists_every_public_name(module):
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8")))
    assert set(importlib.import_module(module).__all__) <= listed
