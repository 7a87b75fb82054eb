import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from examples import learned, picture
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from PIL import Image
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.cli import main
from rocotorch.train import (
    DeblurModule,
    FolderDataModule,
    MNISTDataModule,
    PairDataModule,
    signal_loss,
)

TRAINING = Path(__file__).parents[2] / "training"
pytestmark = pytest.mark.filterwarnings("ignore")


def digits(**options):
    module = MNISTDataModule(sample=True, **options)
    module.setup()
    return module


def test_the_loss_ignores_shift_and_sign():
    x = picture(2, 1, 8, 8)
    assert_close(
        signal_loss(-(x + 0.01).roll((2, -3), (2, 3)), x), torch.tensor(-40.0), atol=0.01, rtol=0
    )


def test_held_out_blurs_are_fixed_and_training_blurs_are_fresh():
    assert_close(*[next(iter(digits().val_dataloader())) for _ in range(2)])
    loader = digits(num_workers=2, batch_size=50).train_dataloader()
    kernels = torch.cat([batch[2] for _ in range(2) for batch in loader])
    assert len(kernels.unique(dim=0)) == len(kernels)


def test_a_folder_of_images_with_the_users_kernels(tmp_path):
    for i, mode in enumerate(["L", "RGB", "RGBA", "P"]):
        Image.new(mode, (20, 24), "white").save(tmp_path / f"{i}.png")
    np.save(tmp_path / "kernels.npy", np.full((2, 3, 3), 1 / 9))
    module = FolderDataModule(
        str(tmp_path), crop=16, color=True, blur=str(tmp_path / "kernels.npy"), noise=0
    )
    module.setup()
    blurred, sharp, kernel = next(iter(module.train_dataloader()))
    assert sharp.shape == (2, 3, 16, 16) and kernel.shape == (2, 3, 3)
    assert_close(blurred, torch.ones_like(blurred))


def test_training_improves_logs_and_gives_a_loadable_checkpoint(tmp_path):
    module, data = DeblurModule(learned(nonnegative_kernel=True), 0.01), digits(kernel_size=(3, 3))
    trainer = Trainer(
        max_epochs=3, logger=CSVLogger(tmp_path), accelerator="cpu", enable_progress_bar=False
    )
    before = trainer.validate(module, data, verbose=False)[0]
    trainer.fit(module, data)
    after = trainer.callback_metrics
    assert after["val/psnr"] > before["val/psnr"] + 1
    assert {"val/kernel_error", "rho/01"} <= set(after) and any(tmp_path.rglob("samples/*.png"))
    loaded = rt.load(trainer.checkpoint_callback.best_model_path)
    assert_close(loaded.state_dict(), module.network.state_dict())


def test_two_processes_train_and_a_second_run_resumes(tmp_path):
    def fit(*overrides):
        command = [sys.executable, TRAINING / "main.py", "fit", "-c", TRAINING / "quick.yaml"]
        command += [
            f"--trainer.default_root_dir={tmp_path}",
            "--trainer.accelerator=cpu",
            *overrides,
        ]
        environment = os.environ | {
            "MASTER_ADDR": "127.0.0.1",
            "OMP_NUM_THREADS": "1",
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        }
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    assert "Starting with 2 processes" in fit(
        "--trainer.max_steps=2", "--trainer.devices=2", "--trainer.strategy=ddp_spawn"
    )
    assert (tmp_path / "step-2.csv").exists()
    assert "Restored all states" in fit("--trainer.max_steps=4")
    early, late = (rt.load(tmp_path / f"step-{n}.safetensors") for n in (2, 4))
    assert not torch.equal(early.rho, late.rho)


def test_the_command_trains_a_named_recipe_and_keeps_an_earlier_network(tmp_path):
    words = ["train", "quick", f"--trainer.default_root_dir={tmp_path}", "--trainer.max_steps=1"]
    assert main(words) == 0
    (tmp_path / "last.ckpt").unlink()
    assert main([*words, "--seed_everything=1"]) == 0
    new, old = (rt.load(tmp_path / f"{n}step-1.safetensors") for n in ("", "earlier-1-"))
    assert not torch.equal(new.rho, old.rho)


def test_an_open_boundary_crops_a_larger_picture_scaled_to_one(tmp_path):
    for i in range(3):
        Image.fromarray(np.full((30, 30), 4000, np.uint16)).save(tmp_path / f"{i}.png")
    module = FolderDataModule(str(tmp_path), crop=16, boundary="open", noise=0)
    module.setup()
    blurred, sharp, _ = next(iter(module.train_dataloader()))
    assert_close((blurred, sharp), (torch.ones_like(sharp),) * 2)


def test_pairs_of_signals_train_with_the_users_loss_and_optimiser(tmp_path):
    for i in range(3):
        for folder, values in zip(("y", "x"), rt.data.synthetic(200, 5, seed=i), strict=False):
            (tmp_path / folder).mkdir(exist_ok=True)
            np.save(tmp_path / folder / f"{i}.npy", values)
    network = rt.UnrolledROCO(5, 2)
    module = DeblurModule(network, 0.1, loss=torch.nn.L1Loss(), optimizer=torch.optim.SGD)
    pairs = PairDataModule(str(tmp_path / "y"), str(tmp_path / "x"), ndim=1)
    Trainer(max_steps=2, barebones=True, accelerator="cpu").fit(module, pairs)
    assert (network.rho != 2).all()
