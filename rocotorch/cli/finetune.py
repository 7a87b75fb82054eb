"""`rocotorch finetune`: go on training a network, on a user's pictures under their blur."""

import argparse
import copy
from pathlib import Path
from typing import Any

import lightning

from rocotorch.cli.parser import data_options
from rocotorch.common import checks
from rocotorch.train import DeblurModule, FolderDataModule, outcome, psnr_loss
from rocotorch.train.command import running
from rocotorch.train.evaluation import network_for
from rocotorch.train.module import FINE_TUNING_RATE

_DATA: dict[str, Any] = {"boundary": "open", "crop": 96, "augment": True, "batch_size": 4}


def main(arguments: argparse.Namespace) -> int:
    """Fine-tune the network that was named, and return the exit status."""
    checks.count("--steps", arguments.steps)
    options = _DATA | data_options(arguments)
    if "blur" not in options:
        window = getattr(network_for(arguments.network), "config", {}).get("kernel_size")
        options.setdefault("kernel_size", window)
    data = FolderDataModule(arguments.data, **options)
    network = network_for(arguments.network, data)
    if not any(weight.requires_grad for weight in network.parameters()):
        raise ValueError(f"{arguments.network} has nothing to learn; name a trained network")
    is_shipped = getattr(network, "recipe", None) is not None
    module = DeblurModule(
        network,
        arguments.learning_rate or (None if is_shipped else FINE_TUNING_RATE),
        loss=None if is_shipped else psnr_loss,
        known_kernel=arguments.known_kernel,
    )
    lightning.seed_everything(options.get("seed", 0), verbose=False)
    before = {Path(arguments.network).name: copy.deepcopy(network)}
    trainer = lightning.Trainer(
        default_root_dir=arguments.output,
        callbacks=outcome.callbacks(arguments.output, before),
        max_steps=arguments.steps,
        devices=1,
        limit_val_batches=0,
        gradient_clip_val=1.0,
        logger=False,
        enable_model_summary=False,
    )
    last = arguments.output / "last.ckpt"
    with running():
        trainer.fit(module, data, ckpt_path=last if last.exists() else None, weights_only=True)
    return 0
