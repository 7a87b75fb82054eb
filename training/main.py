"""Train or test a network from a recipe: `python training/main.py fit -c training/quick.yaml`."""

from pathlib import Path

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.trainer import Trainer

import rocotorch as rt
from rocotorch.train import BlurDataModule, DeblurModule

CHECKPOINT_EVERY = 100


class CLI(LightningCLI):
    """Keeps a run in `trainer.default_root_dir`, and resumes it when started again."""

    def instantiate_trainer(self, **kwargs: object) -> Trainer:
        self.run_dir = Path(self.config[self.subcommand].trainer.default_root_dir or "runs")
        self.trainer_defaults["callbacks"] = ModelCheckpoint(
            self.run_dir, "last", every_n_train_steps=CHECKPOINT_EVERY, enable_version_counter=False
        )
        return super().instantiate_trainer(**kwargs)

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, object]:
        arguments = super()._prepare_subcommand_kwargs(subcommand) | {"weights_only": True}
        last = self.run_dir / "last.ckpt"
        if arguments.get("ckpt_path") is None and last.exists():
            arguments["ckpt_path"] = last
        return arguments

    def after_fit(self) -> None:
        self.trainer.save_checkpoint(self.run_dir / "last.ckpt", weights_only=False)
        weights = self.run_dir / f"step-{self.trainer.global_step}.safetensors"
        if self.trainer.is_global_zero:
            if not weights.exists():
                rt.save(self.model.network, weights)
            print(f"The trained network is {weights}")


if __name__ == "__main__":
    CLI(DeblurModule, BlurDataModule, subclass_mode_data=True, seed_everything_default=0)
