"""Train `mnist` and `photo` briefly with the ROCO step, without it, and as U-Nets.

Each gets the same processor time. Without the step, the CNNs and their memory stay, but no layer
solves for the signal or the kernel, and there is no first kernel.
"""

import contextlib
import time
from pathlib import Path
from unittest import mock

import lightning
import torch
import yaml

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table
from benchmarks.shared.ink import digits, score, through
from benchmarks.shared.unet import UNet
from rocotorch import train
from rocotorch.core import tangent
from rocotorch.train import recipes

TESTS = {"mnist": ("5×5", "9×9"), "photo": ("64/9", "128/15")}


@contextlib.contextmanager
def without_the_step():
    def no_kernel_step(self, factors, *rest):
        return torch.zeros_like(factors.kernel)

    with (
        mock.patch.object(tangent, "signal_step", lambda signal, *rest: torch.zeros_like(signal)),
        mock.patch.object(rt.FactorPrior, "_kernel_step", no_kernel_step),
    ):
        yield


class Budget(lightning.Callback):
    """Stops after `seconds` of processor time, with the learning rate falling by that clock."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.began = seconds, time.process_time()

    def on_train_batch_start(self, trainer: lightning.Trainer, *rest: object) -> None:
        left = 1 - (time.process_time() - self.began) / self.seconds
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = group["initial_lr"] * max(
                min((trainer.global_step + 1) / 20, 1, 2 * left), 0
            )
        trainer.should_stop = left <= 0


def trained(name: str, variant: str, data: Path, seconds: float) -> tuple[torch.nn.Module, int]:
    settings = yaml.safe_load(recipes.find(name).read_text(encoding="utf-8"))
    shipped, stepping = rt.pretrained(name), variant == "with the step"
    prior = rt.FactorPrior(**shipped.layers[0].prior.config)
    network = rt.UnrolledROCO(
        **shipped.config, prior=prior, initializer=shipped.initializer if stepping else None
    )
    size = sum(p.numel() for p in network.parameters())
    if variant == "U-Net":
        network = UNet(round(34 * (size / 531_625) ** 0.5))
    source = settings["data"]["init_args"] | {
        "root": str(data / ("mnist" if name == "mnist" else "photos/bsd/train"))
    }
    pictures = (train.MNISTDataModule if name == "mnist" else train.FolderDataModule)(**source)
    weight = settings["model"]["kernel_weight"] * stepping or 1e-9
    module = train.DeblurModule(
        network, kernel_weight=weight, loss=train.psnr_loss, optimizer=train.Muon
    )
    trainer = lightning.Trainer(
        max_steps=10**6, limit_val_batches=0, gradient_clip_val=1, precision="bf16-mixed",
        callbacks=Budget(seconds), barebones=True,
    )  # fmt: skip
    trainer.fit(module, pictures)
    return network.eval(), trainer.global_step


def scores(name: str, network: torch.nn.Module, data: Path, seed: int) -> list[float]:
    if name == "mnist":
        sets = [digits(data, "val", "motion", seed, 300, kernel_size=(k, k))[:2] for k in (5, 9)]
    else:
        sets = [
            real.crops(data, side, extent, 34, seed)[:2] for side, extent in ((64, 9), (128, 15))
        ]
    return [score(through(network, y), sharp, False) - score(y, sharp, False) for y, sharp in sets]


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("network", choices=TESTS)
    options.add_argument("--seconds", type=float, default=400)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    name, data, rows = arguments.network, arguments.data, []
    for variant in ("with the step", "without", "U-Net"):
        lightning.seed_everything(arguments.seed)
        with without_the_step() if variant == "without" else contextlib.nullcontext():
            network, steps = trained(name, variant, data, arguments.seconds)
            size = sum(p.numel() for p in network.parameters())
            rows.append((variant, size, steps, *scores(name, network, data, arguments.seed)))
    table(f"{name}: gain in dB", ("", "parameters", "steps", *TESTS[name]), rows)
