"""What a released version stored, and what programs written against it call, must keep working."""

import importlib
import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.cli import main

RELEASE = Path(__file__).parent / "released" / "a08c29d"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
OUTPUTS = np.load(RELEASE / "outputs.npz")


@pytest.mark.parametrize("name", sorted(set(OUTPUTS) - {"input"}))
def test_stored_networks_give_their_stored_outputs(name):
    with torch.no_grad():
        output = rt.load(RELEASE / name)(torch.from_numpy(OUTPUTS["input"]))
    assert_close(output, torch.from_numpy(OUTPUTS[name]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("name", "arguments"), INTERFACE["arguments"].items())
def test_names_import_and_take_their_arguments_in_order(name, arguments):
    module, _, attribute = name.rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    parameters = inspect.signature(found).parameters if arguments else {}
    assert set(arguments) <= set(parameters)
    positional = [n for n, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert positional[: len(arguments)] == arguments[: len(positional)]


@pytest.mark.parametrize(("command", "flags"), INTERFACE["flags"].items())
def test_commands_keep_their_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


@pytest.mark.parametrize(("name", "shapes"), INTERFACE["state_dict"].items())
def test_pretrained_networks_keep_their_keys_and_shapes(name, shapes):
    assert {key: list(v.shape) for key, v in rt.pretrained(name).state_dict().items()} == shapes


def test_a_report_keeps_its_keys(tmp_path):
    np.save(tmp_path / "y.npy", rt.data.synthetic(300, 6, snr=30, seed=0).y)
    assert main(["run", str(tmp_path / "y.npy"), "-k", "6", "-o", str(tmp_path)]) == 0
    old, new = (json.loads((f / "y.report.json").read_text()) for f in (RELEASE, tmp_path))
    assert all(type(new[key]) is type(value) for key, value in old.items())
    assert all(old[key].items() <= new[key].items() for key in ("options", "files"))


def test_training_resumes_from_the_stored_checkpoint(tmp_path):
    shutil.copy(RELEASE / "last.ckpt", tmp_path)
    script = Path(__file__).parents[1] / "training" / "main.py"
    overrides = [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_steps=6"]
    command = [sys.executable, script, "fit", "-c", RELEASE / "recipe.yaml", *overrides]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "Restored all states" in done.stderr + done.stdout, done.stderr
    before, after = rt.load(RELEASE / "last.ckpt"), rt.load(tmp_path / "step-6.safetensors")
    assert not torch.equal(before.rho, after.rho)
    assert_close(before.rho, after.rho, rtol=0.01, atol=0)
