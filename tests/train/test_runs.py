"""Runs that are repeated, interrupted or broken; and training on large pictures."""

import errno
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from examples import rectangles, shaken_digits
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import rocotorch as rt
from rocotorch.cli import main
from rocotorch.train import DeblurModule, FolderDataModule, files, psnr_loss, recipes, run_folder

pytestmark = pytest.mark.filterwarnings("ignore")
RUN = Path("runs/finetune")


@pytest.fixture(autouse=True)
def pictures_and_a_network(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pictures").mkdir()
    for i in range(3):
        Image.fromarray(np.uint8(255 * rectangles(32, seed=i))).save(f"pictures/{i}.png")
    rt.save(rt.UnrolledROCO((3, 3), 2, preset="digits"), "net.safetensors")


def finetune(*flags):
    try:
        return main(
            ["finetune", "net.safetensors", "--data=pictures", "--crop=16", "--steps=2", *flags]
        )
    except SystemExit as stop:
        return stop.code


def test_a_run_resumes_only_with_the_same_inputs(capsys):
    assert finetune() == 0
    first = (RUN / "step-2.safetensors").read_bytes()
    (RUN / "step-2.csv").unlink()
    assert finetune() == 0 and "Nothing was trained" in capsys.readouterr().out
    assert (RUN / "step-2.csv").exists()
    assert finetune("--noise=0.05") == 0 and "starts afresh" in capsys.readouterr().out
    assert (RUN / "earlier-run-1/step-2.safetensors").read_bytes() == first
    assert (RUN / "step-2.safetensors").read_bytes() != first


def test_ctrl_c_saves_a_checkpoint_and_exits_with_130(monkeypatch):
    def press(module, *_):
        if module.global_step == 2:
            signal.raise_signal(signal.SIGINT)

    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(DeblurModule, "on_train_batch_start", press)
    assert finetune("--steps=50") == 130 and signal.getsignal(signal.SIGINT) is handler
    assert torch.load(RUN / "last.ckpt")["global_step"] == 3


def test_each_failure_is_one_line_with_its_cause(capsys, monkeypatch):
    def fails(cause, *flags):
        return finetune(*flags) == 1 and cause in capsys.readouterr().err.splitlines()[-1]

    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert fails("cannot write to the folder net.safetensors", "-o", "net.safetensors")
    assert fails("--device", "--device=tpu")
    with run_folder.claimed(RUN):
        assert fails("another run is training in")
    (RUN / "last.ckpt").write_bytes(b"PK\x03\x04 and no more")
    assert fails("last.ckpt")
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setattr(DeblurModule, "on_save_checkpoint", full_disk)
    assert fails("the disk of full is full", "-o", "full")
    monkeypatch.setattr(DeblurModule, "_loss", lambda *_: torch.tensor(torch.nan))
    assert fails("lower the learning rate", "-o", "diverged")


def test_a_recipe_is_found_under_its_old_path_and_through_a_link_as_text():
    Path("link.yaml").write_text("../rocotorch/train/recipes/quick.yaml")
    assert recipes.find("training/quick.yaml") == recipes.find("link.yaml") == recipes.find("quick")


def test_one_decoding_gives_several_crops_and_the_cache_is_bounded(monkeypatch):
    for i in range(3):
        Image.open(f"pictures/{i}.png").resize((800, 800)).save(f"pictures/{i}.png")
    decoded, read = [], rt.io.read
    monkeypatch.setattr(files, "_DECODED_CACHE_BYTES", 10**6)
    monkeypatch.setattr(rt.io, "read", lambda path: decoded.append(path) or read(path))
    data = FolderDataModule("pictures", crop=96, augment=True)
    data.setup()
    crops = [data.train_dataloader().dataset[0][1] for _ in range(8)]
    assert len(decoded) == 1 and len({float(crop.sum()) for crop in crops}) > 2
    data.val_dataloader().dataset[0]
    assert sum(values.nbytes for values, _ in files._cache.values()) <= 10**6


def test_evaluate_takes_a_dataset_or_a_loader():
    tensors, network = shaken_digits(6), rt.pretrained("digits")
    dataset = TensorDataset(*tensors)
    scores = [
        rt.evaluate({"": network}, data).gain("")
        for data in (tensors, dataset, DataLoader(dataset, 4))
    ]
    assert np.allclose(scores, scores[0]) and scores[0].mean() > 10


def test_a_plain_module_is_trained_in_place():
    assert DeblurModule(torch.nn.Conv2d(1, 1, 3, padding=1)).loss is psnr_loss
