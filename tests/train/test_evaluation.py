"""Scoring networks, fine-tuning them, and what a run leaves behind."""

import copy
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from examples import learned, picture, rectangles, shaken_digits
from lightning import Trainer
from PIL import Image
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import rocotorch as rt
from rocotorch.cli import main
from rocotorch.train import DeblurModule, Muon, psnr_loss

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = "train quick --data.batch_size=2 --trainer.limit_val_batches=0 --trainer.logger=false"
BATCHES = DataLoader(TensorDataset(*shaken_digits(4)), 2)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_table_scores_each_network_beside_the_input():
    x = 0.2 + 0.5 * picture(3, 1, 16, 16)
    worse = torch.nn.Identity()
    worse.forward = lambda y: 2 * y - x
    table = rt.evaluate({"worse": worse}, (x + 0.01, x)).table()
    assert table["psnr"] == pytest.approx([40, 33.98], abs=0.01)
    assert list(table["harmed"]) == [0, 1] and 1 > table["ssim"][0] > table["ssim"][1]


def test_the_command_writes_the_same_table_each_time_and_never_overwrites(capsys):
    rt.save(rt.ROCO((5, 5), 2), "=mine.safetensors")
    words = ["evaluate", "text-rho", "=mine.safetensors", "--data=mnist", "--count=4"]
    assert main(words) == main([*words, "-o", "again"]) == 0 and "SSIM" in capsys.readouterr().out
    first, second = (pd.read_csv(f"{folder}/evaluation.csv") for folder in (".", "again"))
    assert list(first["network"]) == ["input", "text-rho", "'=mine.safetensors"]
    assert first["psnr"].equals(second["psnr"]) and Path("evaluation.png").exists()
    assert main(words) == 1 and "--force" in capsys.readouterr().err


def test_a_run_ends_with_its_table_and_pictures_and_only_then_can_be_tested(capsys):
    assert main(["train", "test", "-c", "quick"]) == 1
    assert "no trained network" in capsys.readouterr().err
    assert main([*QUICK.split(), "--trainer.max_steps=1"]) == 0
    written = {path.name for path in Path("runs/quick").glob("step-1.*")}
    assert written == {f"step-1.{end}" for end in ("safetensors", "csv", "png", "curves.png")}
    start = "--ckpt_path=runs/quick/step-1.safetensors", "--trainer.default_root_dir=more"
    assert main([*QUICK.split(), *start, "--trainer.max_steps=1", "--seed_everything=5"]) == 0
    first, second = (rt.load(f"{run}/step-1.safetensors") for run in ("runs/quick", "more"))
    assert_close(first.state_dict(), second.state_dict(), atol=1e-3, rtol=0)


def test_sigterm_leaves_a_checkpoint_and_status_143(monkeypatch):
    step = DeblurModule.training_step

    def terminated(self, batch, index):
        os.kill(os.getpid(), signal.SIGTERM)
        return step(self, batch, index)

    monkeypatch.setattr(DeblurModule, "training_step", terminated)
    previous = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        main(QUICK.split())
    signal.signal(signal.SIGTERM, previous)
    assert_close(rt.load("runs/quick/last.ckpt").rho, rt.load("runs/quick/step-1.safetensors").rho)


def test_one_command_fine_tunes_under_a_psf():
    Path("mine").mkdir()
    for i in range(3):
        Image.fromarray(np.uint8(255 * rectangles(60, seed=i))).save(f"mine/{i}.png")
    np.save("psf.npy", 500 * rt.data.motion_kernel((5, 5), 0))
    assert (
        main(["finetune", "text-rho", "--data=mine", "--psf=psf.npy", "--steps=2", "--crop=16"])
        == 0
    )
    assert list(pd.read_csv("runs/finetune/step-2.csv")["network"])[1:] == ["text-rho", "step-2"]
    tuned = rt.load("runs/finetune/step-2.safetensors")
    assert not torch.equal(tuned.rho, rt.pretrained("text-rho").rho)


def test_a_shipped_network_is_fine_tuned_in_training_mode_with_its_own_loss():
    module = DeblurModule(rt.pretrained("mnist"), kernel_weight=0)
    assert module.loss is psnr_loss and module.learning_rate < 1e-3
    modes = []
    module.network.register_forward_hook(lambda network, *_: modes.append(network.training))
    Trainer(max_steps=1, barebones=True).fit(module, BATCHES)
    assert modes == [True]


def test_known_kernels_reach_the_network():
    module, seen = DeblurModule(rt.UnrolledROCO((5, 5), 2), known_kernel=True), []
    module.network.register_forward_hook(lambda network, given, _: seen.append(given[1]))
    Trainer(max_steps=1, barebones=True).fit(module, BATCHES)
    assert_close(seen[0], next(iter(BATCHES))[2])


def test_a_compiled_network_trains_compiled():
    graphs = []
    network = torch.compile(rt.UnrolledROCO((5, 5), 1), backend=lambda g, _: graphs.append(g) or g)
    Trainer(max_steps=1, barebones=True).fit(DeblurModule(network), BATCHES)
    assert graphs


def test_resuming_with_a_larger_batch_keeps_a_positive_rate(monkeypatch):
    rates, step = [], DeblurModule.training_step

    def recorded(self, batch, index):
        rates.append(self.trainer.optimizers[0].param_groups[0]["lr"])
        return step(self, batch, index)

    monkeypatch.setattr(DeblurModule, "training_step", recorded)
    data = TensorDataset(*shaken_digits(8)[:2])
    first = Trainer(max_epochs=1, barebones=True)
    first.fit(DeblurModule(learned()), DataLoader(data, 1))
    first.save_checkpoint("a.ckpt")
    second = Trainer(max_epochs=2, barebones=True)
    second.fit(DeblurModule(learned()), DataLoader(data, 4), ckpt_path="a.ckpt")
    assert len(rates) > 8 and min(rates) > 0


def test_muon_leaves_alone_a_weight_that_sat_idle():
    weights = [torch.nn.Parameter(picture(16, 16) + i) for i in range(2)]
    optimizer = Muon(weights)
    for busy, idle in (weights, weights[::-1], weights):
        optimizer.zero_grad()
        before = copy.deepcopy((busy, idle))
        busy.square().sum().backward()
        optimizer.step()
        assert torch.equal(idle, before[1]) and not torch.equal(busy, before[0])


@pytest.mark.parametrize("name", ["spikes-rho", "spikes"])
def test_every_weight_has_a_gradient_as_several_processes_need(name):
    network = rt.pretrained(name).train()
    network(picture(1, 1, 60)).square().sum().backward()
    assert all(weight.grad is not None for weight in network.parameters())
