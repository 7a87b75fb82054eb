import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import soundfile
import tifffile
from astropy.io import fits
from examples import calcium, pulses, rectangles, stars
from numpy.testing import assert_allclose
from PIL import Image

import rocotorch as rt
from rocotorch import io
from rocotorch.cli import main, outputs

Y, X, H = rt.data.synthetic(300, 6, seed=0)
EXACT = ["-k", "6", "--boundary", "circular"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_demo_scores_digits_and_never_overwrites(capsys):
    assert main(["demo", "--count", "2"]) == main(["demo", "--count", "1"]) == 0
    assert capsys.readouterr().out.count(" dB") == 10
    assert len(list(Path().glob("*.png"))) == 2
    assert main(["demo", "-o", "rocotorch-demo.png"]) == 1


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("y.npy", np.save),
        ("y.npz", np.savez),
        ("y.csv", np.savetxt),
        ("y.mat", lambda path, y: scipy.io.savemat(path, {"y": y})),
        ("y.wav", lambda path, y: soundfile.write(path, y, 8000, "FLOAT")),
    ],
)
def test_the_signal_comes_back_in_kind_and_unclipped(name, write):
    write(name, Y)
    assert main(["run", name, *EXACT]) == 0
    report = json.loads(Path("y.report.json").read_text())
    assert report["format"] == 1 and report["converged"] and Path("y.figure.png").exists()
    assert report["files"]["signal"] == name.replace(".", ".signal.")
    assert_allclose(np.abs(io.read(report["files"]["signal"]).values), np.abs(X), atol=1e-5)
    assert rt.metrics.kernel_error(np.load("y.kernel.npy"), H) < 1e-5


def test_results_are_replaced_only_by_force(capsys):
    np.save("y.npy", Y)
    Path("y.kernel.npy").write_text("mine")
    assert main(["run", "y.npy", *EXACT]) == 1
    assert "--force" in capsys.readouterr().err and Path("y.kernel.npy").read_text() == "mine"
    assert main(["run", "y.npy", *EXACT, "--force"]) == 0


def test_the_size_may_come_before_the_file(capsys):
    np.save("y.npy", Y)
    assert main(["run", "-k", "6", "y.npy", "--boundary", "circular"]) == 0
    assert main(["run", "y.npy", "-k", "six"]) == 1 and "such as 120" in capsys.readouterr().err


def test_a_failed_write_leaves_nothing_behind(monkeypatch):
    np.save("y.npy", Y)
    monkeypatch.setattr(outputs.json, "dumps", lambda *args, **kwargs: Path("/").write_text(""))
    assert main(["run", "y.npy", *EXACT, "-o", "out"]) == 1
    assert not any(Path("out").iterdir())


def test_sigterm_leaves_no_drafts(monkeypatch):
    np.save("y.npy", Y)
    monkeypatch.setattr(outputs.json, "dumps", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    assert main(["run", "y.npy", *EXACT, "-o", "out"]) == 143
    assert not any(Path("out").iterdir())


def test_one_bad_file_does_not_stop_the_rest(capsys):
    Path("bad.npy").write_text("junk")
    np.save("y.npy", Y)
    np.savetxt("y.csv", Y)
    assert main(["run", "bad.npy", "y.npy", "y.csv", *EXACT, "-q"]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert Path("y.signal.npy").exists() and Path("y-2.signal.csv").exists()


def test_headings_stay_text_and_time_is_carried_over():
    np.savetxt(
        "$^$.csv", np.c_[np.arange(300) / 4, Y, -Y], "%.17g", ",", header="t,=1+1,b", comments=""
    )
    assert main(["run", "$^$.csv", *EXACT]) == 0
    lines = Path("$^$.signal.csv").read_text().splitlines()
    assert lines[0] == "t,'=1+1,b" and lines[2].startswith("0.25,")


def test_axes_are_chosen_and_restored(capsys):
    np.save("y.npy", np.c_[Y, 2 * Y])
    assert main(["run", "y.npy", *EXACT]) == 1 and "--axis" in capsys.readouterr().err
    assert main(["run", "y.npy", *EXACT, "--axis", "0"]) == 0
    assert_allclose(np.abs(np.load("y.signal.npy")), np.abs(np.c_[X, 2 * X]), atol=1e-8)


def test_a_known_kernel_on_a_stack():
    x, h = (
        np.abs(rt.data.sparse_signal((2, 30, 30), 0.02, seed=0)),
        rt.data.gaussian_kernel((3, 3), 0),
    )
    tifffile.imwrite("y.tif", rt.convolve(x, h))
    np.save("h.npy", h)
    assert main(["run", "y.tif", "--kernel", "h.npy"]) == 0
    assert_allclose(tifffile.imread("y.signal.tif")[:, 2:-2, 2:-2], x[:, 2:-2, 2:-2], atol=1e-6)


def test_a_photograph_also_gets_a_picture_to_look_at():
    x = rectangles(80, (3,))
    y = rt.convolve(x, rt.data.motion_kernel((7, 7), seed=1)[..., None], boundary="circular")
    Image.fromarray(np.uint8(np.round(255 * y))).save("y.png")
    assert main(["run", "y.png", "-k", "7", "--preset", "photo"]) == 0
    assert np.abs(io.read("y.deblurred.png").values / 255 - x).mean() < np.abs(y - x).mean()


def test_events_have_the_files_own_times_and_the_choices_are_reported(capsys):
    y = calcium([100, 250, 420], 600, np.random.default_rng(0))
    pd.DataFrame({"time": 5 + np.arange(600) / 30, "=cell": y}).to_csv("a.csv", index=False)
    assert main(["run", "a*.csv", "-k", "60", "--preset", "calcium"]) == 0
    events = pd.read_csv("a.events.csv").nlargest(3, "snr").sort_index()
    assert_allclose(events["time"], 5 + np.array([100, 250, 420]) / 30, atol=0.05)
    report = json.loads(Path("a.report.json").read_text())
    assert set(events["column"]) == {"'=cell"} and (report["status"], report["time"]) == (
        "OK",
        "time",
    )
    assert "time from 'time'" in capsys.readouterr().out


def test_an_unreliable_answer_says_so_everywhere(capsys):
    np.save("y.npy", np.random.default_rng(0).standard_normal(500))
    assert main(["run", "y.npy", "-k", "6"]) == 0
    report, (out, err) = json.loads(Path("y.report.json").read_text()), capsys.readouterr()
    assert report["reliable"] is False and report["cure"] in out and report["cause"] in err


def test_a_console_that_lacks_the_headings_characters(monkeypatch):
    pd.DataFrame({"ΔF/F": Y}).to_csv("a.csv", index=False)
    with Path("console").open("w", encoding="cp1252") as console:
        monkeypatch.setattr(sys, "stdout", console)
        assert main(["run", "a.csv", *EXACT]) == 0
    assert "F/F" in Path("console").read_text(encoding="cp1252")


def test_help_does_not_load_pytorch():
    code = "import sys, rocotorch.cli.parser as p; p.parser(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_kernel_in_a_picture_has_no_scale():
    Image.fromarray(np.eye(3, dtype="u1") * 255).save("psf.png")
    Image.fromarray(np.uint8(255 * rectangles(40))).save("y.png")
    assert main(["run", "y.png", "--kernel", "psf.png", "--preset", "photo"]) == 0
    assert_allclose(np.load("y.kernel.npy"), np.eye(3) / 3)


def report(name):
    return json.loads(Path(f"{name}.report.json").read_text(encoding="utf-8"))


def test_a_file_alone_is_enough(capsys):
    rng = np.random.default_rng(0)
    photograph = rt.convolve(rt.data.photograph(), rt.data.motion_kernel((11, 11), 1))
    pixels = np.uint8(255 * photograph[:, 40:260, 140:360].transpose(1, 2, 0))
    Image.fromarray(pixels).save("shaken.jpg", quality=97)
    soundfile.write("clicks.wav", pulses()[0] / 2, 8000)
    field = stars(rng.uniform(8, 88, (25, 2)), rng.uniform(100, 500, 25))
    fits.writeto("field.fits", field + rng.normal(50, 4, field.shape))
    assert main(["run", "shaken.jpg", "clicks.wav", "field.fits"]) == 0
    reports = [report(name) for name in ("shaken", "clicks", "field")]
    assert [each["options"]["preset"] for each in reports] == ["photo", "spikes", "points"]
    assert [each["route"] for each in reports] == ["edges", "search", "stack"]
    assert all(each["reliable"] for each in reports) and "preset photo" in capsys.readouterr().out
    assert reports[0]["options"]["kernel_size"] == list(np.load("shaken.kernel.npy").shape)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_two_leads_give_events_sorted_by_shape(seed):
    (first, places, _), (second, others, _) = pulses(seed), pulses(seed + 1)
    leads = {"I": first + 0.3 * second[::-1], "II": second[::-1] - 0.5 * first}
    pd.DataFrame({"time": np.arange(4000) / 250, **leads}).to_csv("ecg.csv", index=False)
    assert main(["run", "ecg.csv", "-k", "25", "--n-kernels", "2", "--sensor-axis", "0"]) == 0
    counts = pd.read_csv("ecg.events.csv").groupby("kernel").size()
    assert_allclose(counts, [len(places), len(others)], atol=2)
    assert np.load("ecg.kernel.npy").shape == (2, 2, 25) and report("ecg")["n_kernels"] == 2


def test_a_signal_that_its_format_refuses_is_written_in_another(monkeypatch, capsys):
    def refuse(*_):
        raise ValueError("no such shape")

    monkeypatch.setattr(outputs, "write_signal", refuse)
    soundfile.write("y.wav", Y / np.abs(Y).max(), 8000)
    assert main(["run", "y.wav", "-k", "6"]) == 0
    assert np.load("y.signal.npy").shape == (300,) and "y.signal.npy" in capsys.readouterr().err
