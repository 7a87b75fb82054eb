"""`rocotorch finetune`: go on training a network, on a user's pictures under their blur."""

import argparse
import copy
import hashlib
import json
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from rocotorch.cli.parser import data_options
from rocotorch.common import checks
from rocotorch.nn import weights
from rocotorch.train import DeblurModule, FolderDataModule, outcome, psnr_loss, run_folder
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
    folder = arguments.output
    with running(lambda: folder), run_folder.claimed(folder):
        trainer = lightning.Trainer(
            default_root_dir=folder,
            callbacks=outcome.callbacks(folder, before),
            max_steps=arguments.steps,
            **_device(arguments.device),
            plugins=[LightningEnvironment()],  # one process, even inside a SLURM job
            limit_val_batches=0,
            gradient_clip_val=1.0,
            logger=False,
            enable_model_summary=False,
        )
        run_folder.prepare_for(
            folder, _inputs(arguments, network, options), Path(arguments.network)
        )
        trainer.fit(module, data, ckpt_path=run_folder.last_checkpoint(folder), weights_only=True)
    return 0


def _device(name: str) -> dict[str, Any]:
    """The Trainer's arguments for a device such as `cuda:1`."""
    kind, _, index = name.partition(":")
    counts = {
        "auto": 1,
        "cpu": 1,
        "cuda": torch.cuda.device_count(),
        "mps": torch.mps.device_count(),
    }
    if not (index or "0").isdigit() or int(index or 0) >= counts.get(kind, 0):
        present = ", ".join(each for each, count in counts.items() if count)
        raise ValueError(f"there is no device {name!r} here; set --device to one of {present}")
    return {"accelerator": kind, "devices": [int(index)] if index and kind == "cuda" else 1}


def _inputs(arguments: argparse.Namespace, network: Any, options: dict[str, Any]) -> dict[str, Any]:
    """All that must be the same for a run to be resumed. The steps and the rate may change."""
    blur, settings = Path(options.get("blur", "")), {**options, "blur": None}
    return {
        "network": weights.digest(weights.describe(network), network.state_dict()),
        "blur": hashlib.sha256(blur.read_bytes()).hexdigest() if blur.is_file() else str(blur),
        "data folder": str(Path(arguments.data).resolve()),
        "setting": json.dumps([settings, arguments.known_kernel], sort_keys=True),
    }
