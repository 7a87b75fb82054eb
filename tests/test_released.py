"""What a released version stored, and what programs written against it call, must keep working."""

import inspect
import json
import logging
import pkgutil
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors
import torch
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.cli import main
from rocotorch.train import DeblurModule, recipes

COMMITS = "a08c29d", "2b03e16", "d2a0c7f", "6d06298"
RELEASES = [Path(__file__).parent / "released" / commit for commit in COMMITS]
each_release = pytest.mark.parametrize("release", RELEASES, ids=COMMITS)
each_later_release = pytest.mark.parametrize("release", RELEASES[1:], ids=COMMITS[1:])


def promised(kind):
    """The entries of this kind in every release's interface."""
    interfaces = [json.loads((release / "interface.json").read_text()) for release in RELEASES]
    return [entry for interface in interfaces for entry in interface.get(kind, {}).items()]


@each_release
def test_stored_networks_give_their_stored_outputs(release):
    outputs = {k: torch.from_numpy(v) for k, v in np.load(release / "outputs.npz").items()}
    y = outputs.pop("input")
    with torch.no_grad():
        for name, expected in outputs.items():
            assert_close(rt.load(release / name)(y), expected, atol=1e-3, rtol=0, msg=name)


@each_later_release
@pytest.mark.parametrize("name", ["blind", "known"])
def test_stored_solvers_keep_their_options_and_kernel(name, release):
    path = release / f"deconvolve-{name}.safetensors"
    with safetensors.safe_open(path, "pt") as file:
        stored = json.loads(file.metadata()["rocotorch"])["network"]["arguments"]
    layer = rt.load(path)
    assert json.loads(json.dumps(layer.config)) == stored
    assert isinstance(layer, rt.Deconvolve) and (layer.kernel is None) == (name == "blind")


@pytest.mark.parametrize(("name", "arguments"), promised("arguments"))
def test_names_import_and_take_their_arguments_in_order(name, arguments):
    found = pkgutil.resolve_name(name)
    parameters = inspect.signature(found).parameters if arguments else {}
    assert set(arguments) <= set(parameters)
    positional = [n for n, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert positional[: len(arguments)] == arguments[: len(positional)]


@pytest.mark.parametrize(("command", "flags"), promised("flags"))
def test_commands_keep_their_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize(("name", "shapes"), promised("state_dict"))
def test_pretrained_networks_keep_their_keys_and_shapes(name, shapes):
    assert {key: list(v.shape) for key, v in rt.pretrained(name).state_dict().items()} == shapes


def test_statuses_and_recipes_keep_their_names():
    names = dict(promised("names"))
    assert [status.name for status in rt.Status][: len(names["status"])] == names["status"]
    assert all(recipes.find(name).is_file() for name in names["recipes"])


@each_release
def test_a_report_keeps_its_keys_and_the_events_their_columns(release, tmp_path):
    np.save(tmp_path / "y.npy", rt.data.synthetic(300, 6, snr=30, seed=0).y)
    has_table = (release / "y.csv").exists()  # the first release wrote no events
    data = release / "y.csv" if has_table else tmp_path / "y.npy"
    assert main(["run", str(data), "-k", "6", "-o", str(tmp_path)]) == 0
    old, new = (json.loads((f / "y.report.json").read_text()) for f in (release, tmp_path))
    assert all(type(new[key]) is type(value) for key, value in old.items())
    assert all(old[key].items() <= new[key].items() for key in ("options", "files"))
    if has_table:
        old, new = (pd.read_csv(folder / "y.events.csv") for folder in (release, tmp_path))
        # Later releases add columns, after the old ones.
        pd.testing.assert_frame_equal(old, new.iloc[:, : old.shape[1]], rtol=0.02)


@each_release
def test_training_resumes_from_the_stored_checkpoint(release, tmp_path, monkeypatch, caplog):
    shutil.copy(release / "last.ckpt", tmp_path)
    script = Path(__file__).parents[1] / "training" / "main.py"
    overrides = [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_steps=6"]
    monkeypatch.setattr(sys, "argv", ["", "fit", "-c", str(release / "recipe.yaml"), *overrides])
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        runpy.run_path(str(script), run_name="__main__")
    assert "Restored all states" in caplog.text
    before, after = rt.load(release / "last.ckpt"), rt.load(tmp_path / "step-6.safetensors")
    assert not torch.equal(before.rho, after.rho)
    assert_close(before.rho, after.rho, rtol=0.01, atol=0)


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_a_training_step_runs_without_a_trainer():
    x = torch.tensor(rt.data.digits()[:2, None]).float()
    module = DeblurModule(rt.UnrolledROCO((3, 3), 2))
    module.training_step((rt.convolve(x, torch.ones(3, 3) / 9), x), 0).backward()
    assert all(weight.grad != 0 for weight in module.parameters())
