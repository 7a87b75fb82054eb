"""Lightning's own habits, resuming, and training on spikes and on y alone."""

import numpy as np
import pytest
import torch
from examples import learned, picture
from lightning import Trainer
from lightning.pytorch.tuner import Tuner
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import rocotorch as rt
from rocotorch.cli import main
from rocotorch.train import DeblurModule, FolderDataModule, SpikesDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
SHARP = picture(8, 1, 10, 10)
PAIRS = DataLoader(TensorDataset(rt.convolve(SHARP, torch.ones(3, 3) / 9), SHARP), 4)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trainer(**options):
    return Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, **options)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "bf16-true"])
def test_fit_and_predict_in_each_precision(precision):
    module, run = DeblurModule(learned()), trainer(max_steps=2, precision=precision)
    run.fit(module, PAIRS)
    assert torch.cat(run.predict(module, PAIRS)).isfinite().all()


def test_load_from_checkpoint_rebuilds_the_network():
    module, run = DeblurModule(learned(), kernel_weight=0.7), trainer(max_steps=2)
    run.fit(module, PAIRS)
    run.save_checkpoint("a.ckpt")
    again = DeblurModule.load_from_checkpoint("a.ckpt")
    assert again.kernel_weight == 0.7
    assert_close(again(SHARP), module(SHARP))


def test_lr_find_runs_past_a_negative_loss():
    found = Tuner(trainer(max_steps=50)).lr_find(DeblurModule(learned()), PAIRS, num_training=16)
    assert found.suggestion() > 0


def test_a_resumed_run_draws_new_batches_at_the_new_rate(monkeypatch):
    seen, step = [], DeblurModule.training_step

    def recorded(self, batch, index):
        seen.append((float(batch[0].sum()), self.trainer.optimizers[0].param_groups[0]["lr"]))
        return step(self, batch, index)

    monkeypatch.setattr(DeblurModule, "training_step", recorded)
    words = "train quick --data.batch_size=2 --trainer.limit_val_batches=0 --trainer.logger=false"
    assert main([*words.split(), "--trainer.max_steps=2"]) == 0
    assert main([*words.split(), "--trainer.max_steps=4", "--model.learning_rate=1e-6"]) == 0
    batches, rates = zip(*seen, strict=True)
    assert len(set(batches)) == 4 and max(rates[2:]) <= 1e-6 < min(rates[:2])


@pytest.mark.parametrize(("size", "count"), [(6, None), ((3, 3), None), (6, 2)])
def test_spikes_are_drawn_from_the_model_and_train(size, count):
    data = SpikesDataModule(size, snr=None, n_kernels=count, batch_size=3)
    y, x, h = next(iter(data.val_dataloader()))
    pair = (x[:, :, None], h) if count else (x, h[:, None])
    blurred = rt.convolve(*pair, boundary="circular", ndim=y.ndim - 2)
    assert_close(blurred.sum(1) if count else blurred, y, atol=1e-5, rtol=0)
    network = rt.UnrolledROCO(size, 2, method="tangent", starts=1, n_kernels=count)
    before = network.rho.detach()
    trainer(max_steps=2, limit_val_batches=1).fit(DeblurModule(network), data)
    assert not torch.equal(network.rho, before)


def test_training_on_y_alone_shortens_the_description(tmp_path):
    for seed in range(4):
        np.save(f"{seed}.npy", rt.data.synthetic(2000, 8, 0.05, snr=25, seed=seed).y)
    torch.manual_seed(0)
    data = FolderDataModule(str(tmp_path), crop=300, blur=None, kernel_size=8, batch_size=8)
    network = rt.UnrolledROCO(8, 4, method="tangent", starts=1, noise="auto")
    y = torch.tensor(np.load("0.npy")).float().view(5, 1, 400)
    before = network.description_lengths(y)[-1].mean()
    module = DeblurModule(network, 0.03, supervised=False)
    trainer(max_steps=40, limit_val_batches=0).fit(module, data)
    assert network.description_lengths(y)[-1].mean() < before


def test_a_supervised_module_predicts_on_files_without_truth(tmp_path):
    np.save("y.npy", rt.data.synthetic(600, 8, snr=25, seed=0).y)
    data = FolderDataModule(str(tmp_path), crop=300, blur=None, kernel_size=8)
    assert trainer().predict(DeblurModule(rt.UnrolledROCO(8, 1)), data)[0].shape[1:] == (1, 300)
