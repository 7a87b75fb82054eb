"""The training command: Lightning's, with recipes by name and runs that resume."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.trainer import Trainer

from rocotorch.nn.weights import save
from rocotorch.train.datamodules import SplitDataModule
from rocotorch.train.module import DeblurModule

RECIPES = Path(__file__).with_name("recipes")
_CHECKPOINT_EVERY = 100  # steps: under a minute's work in every shipped recipe


class CLI(LightningCLI):
    """Lightning's command line, which here resumes the run that `default_root_dir` holds."""

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        self.run_dir = Path(self.config[self.subcommand].trainer.default_root_dir or "runs")
        self.trainer_defaults["callbacks"] = ModelCheckpoint(
            self.run_dir,
            "last",
            every_n_train_steps=_CHECKPOINT_EVERY,
            enable_version_counter=False,
        )
        names = (f"config{f'-{n}' * (n > 1)}.yaml" for n in itertools.count(1))
        free = next(name for name in names if not (self.run_dir / name).exists())
        self.save_config_kwargs["config_filename"] = free  # without a logger, runs share a folder
        return super().instantiate_trainer(**kwargs)

    def before_fit(self) -> None:
        given = self.config[self.subcommand]
        if given.get("optimizer") and (given.model.optimizer or given.model.learning_rate):
            raise ValueError(
                "--optimizer would replace the recipe's model.optimizer and model.learning_rate; "
                "use --model.optimizer instead, or set those two to null"
            )

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        arguments = super()._prepare_subcommand_kwargs(subcommand) | {"weights_only": True}
        last = self.run_dir / "last.ckpt"
        if arguments.get("ckpt_path") is None and last.exists():
            arguments["ckpt_path"] = last
        return arguments

    def after_fit(self) -> None:
        trained = self.model.has_trained
        if trained:
            self.trainer.save_checkpoint(self.run_dir / "last.ckpt", weights_only=False)
        if not self.trainer.is_global_zero:
            return
        weights = self.run_dir / f"step-{self.trainer.global_step}.safetensors"
        if not trained:
            print(
                f"Nothing was trained, as the run in {self.run_dir} had already finished. Raise "
                "--trainer.max_steps to go on, or set --trainer.default_root_dir to start afresh."
            )
        elif weights.exists():
            names = (weights.with_name(f"earlier-{n}-{weights.name}") for n in itertools.count(1))
            moved = weights.rename(next(name for name in names if not name.exists()))
            print(f"An earlier run's network was moved to {moved}")
        if not weights.exists():
            save(self.model.network, weights)
        print(f"The {'trained' if trained else 'earlier'} network is {weights}")


def recipe(name: str) -> Path:
    """The path of a recipe, given the name of a shipped one or the path of a YAML file."""
    shipped = {path.stem: path for path in sorted(RECIPES.glob("*.yaml"))}
    if name not in shipped and not Path(name).is_file():
        raise ValueError(f"no recipe {name!r}; name a YAML file, or one of {', '.join(shipped)}")
    return shipped.get(name, Path(name))


def main(words: Sequence[str]) -> None:
    """Run `RECIPE [flags]`, or Lightning's own `fit|validate|test -c RECIPE [flags]`."""
    words = list(words)
    if words and words[0] not in CLI.subcommands() and not words[0].startswith("-"):
        words = ["fit", "-c", *words]
    for i, word in enumerate(words[:-1]):
        if word in ("-c", "--config"):
            words[i + 1] = str(recipe(words[i + 1]))
    # Gradients that have all but vanished would otherwise slow a CPU tenfold.
    torch.set_flush_denormal(True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            CLI(
                DeblurModule,
                SplitDataModule,
                subclass_mode_data=True,
                seed_everything_default=0,
                args=words,
            )
    finally:
        torch.set_flush_denormal(False)
