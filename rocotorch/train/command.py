"""The training command: Lightning's, with recipes by name and runs that resume."""

import errno
import itertools
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.trainer import Trainer
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rocotorch.common.choices import INTERRUPTED, TERMINATED
from rocotorch.nn import weights
from rocotorch.train import outcome, recipes, run_folder
from rocotorch.train.datamodules import SplitDataModule
from rocotorch.train.module import DeblurModule


class CLI(LightningCLI):
    """Lightning's command line, which here resumes the run that `default_root_dir` holds."""

    def __init__(self, words: Sequence[str]) -> None:
        self.run_dir = Path("runs")
        with running(lambda: self.run_dir), ExitStack() as self.cleanup:
            super().__init__(
                DeblurModule,
                SplitDataModule,
                subclass_mode_data=True,
                seed_everything_default=0,
                args=list(words),
            )

    def __getstate__(self) -> dict[str, Any]:
        """`ddp_spawn` pickles this object. The folder's lock stays with the first process."""
        return vars(self) | {"cleanup": None}

    def _parse_ckpt_path(self) -> None:
        """Our checkpoints hold no arguments, and Lightning would fail on a weights file here."""

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        self.run_dir = Path(self.config[self.subcommand].trainer.default_root_dir or "runs")
        if self.subcommand == "fit" and rank_zero_only.rank == 0:  # type: ignore[attr-defined]
            self.cleanup.enter_context(run_folder.claimed(self.run_dir))
        self.trainer_defaults["callbacks"] = outcome.callbacks(self.run_dir)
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
        arguments = super()._prepare_subcommand_kwargs(subcommand)
        arguments["weights_only"] = True
        given, last = arguments.get("ckpt_path"), self.run_dir / "last.ckpt"
        if given is not None and Path(given).is_file() and not weights.is_checkpoint(given):
            if subcommand == "fit" and last.exists():
                raise ValueError(
                    f"{self.run_dir} holds a run already; to start from {given}, set another "
                    "--trainer.default_root_dir, and to resume, leave out --ckpt_path"
                )
            weights.load(given, into=self.model.network)
            return arguments | {"ckpt_path": None}
        if given is None and subcommand != "fit" and not last.exists():
            raise ValueError(
                f"there is no trained network to {subcommand}, as {last} does not exist; train "
                "first, pass --ckpt_path, or use 'rocotorch evaluate' for a shipped network"
            )
        return arguments | {"ckpt_path": given or run_folder.last_checkpoint(self.run_dir)}


@contextmanager
def running(folder: Callable[[], Path]) -> Iterator[None]:
    """The context of a command that trains. Errors name the run's `folder`, once it is known."""
    # Gradients that have all but vanished would otherwise slow a CPU tenfold.
    torch.set_flush_denormal(True)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            yield
    except SIGTERMException:  # Lightning's own status would be zero
        raise SystemExit(TERMINATED) from None
    except SystemExit as stop:  # and after Ctrl-C it would be one
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise SystemExit(INTERRUPTED) from None
        raise
    except FloatingPointError as error:
        raise ValueError(f"the run in {folder()} diverged: {error}") from error
    except (OSError, RuntimeError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            message = f"the disk of {folder()} is full; free some space, and run this again"
            raise OSError(message) from error
        if "SLURM" in str(error):
            raise ValueError(" ".join(str(error).split())) from error
        raise
    finally:
        torch.set_flush_denormal(False)
        if on_interrupt and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


def main(words: Sequence[str]) -> None:
    """Run `RECIPE [flags]`, or Lightning's own `fit|validate|test -c RECIPE [flags]`."""
    words = list(words)
    if words and words[0] not in CLI.subcommands() and not words[0].startswith("-"):
        words = ["fit", "-c", *words]
    words = [
        part for w in words for part in (w.split("=", 1) if w.startswith("--config=") else [w])
    ]
    for i, word in enumerate(words[:-1]):
        if word in ("-c", "--config"):
            words[i + 1] = str(recipes.find(words[i + 1]))
    CLI(words)
