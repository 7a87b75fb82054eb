"""What a run of the training command leaves behind, however it ends."""

import itertools
import signal
import threading
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rocotorch.common.files import atomic
from rocotorch.nn.weights import save
from rocotorch.train import figures
from rocotorch.train.evaluation import evaluate, output_paths

_CHECKPOINT_EVERY = 100  # steps: about a minute's work in the slowest shipped recipe
_RHO_EVERY = 10  # steps
_SCORED = 64  # test samples: enough for a first look, in seconds


def callbacks(folder: Path, others: dict[str, Any] | None = None) -> list[Callback]:
    """The callbacks of a run in this folder. Its table lists the `others` too, by name."""
    every = {"every_n_train_steps": _CHECKPOINT_EVERY, "enable_version_counter": False}
    return [ModelCheckpoint(folder, "last", **every), Outcome(folder, others or {})]  # type: ignore[arg-type]


class Outcome(Callback):
    """Write the checkpoint, the network, its table, its sheet and the curves.

    It runs inside the training processes, so it works under every way of starting them.
    """

    def __init__(self, folder: Path, others: dict[str, Any]) -> None:
        self.folder, self.others = folder, others
        self.losses: list[list[float]] = []
        self.rhos: list[list[float]] = []
        self._interrupted = False

    def state_dict(self) -> dict[str, Any]:
        return {"losses": self.losses, "rhos": self.rhos}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.losses, self.rhos = state_dict["losses"], state_dict["rhos"]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._note_rho(trainer, pl_module)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, self._on_interrupt)  # `command.running` restores it

    def _on_interrupt(self, *_: object) -> None:
        """The first Ctrl-C waits for the step to end, so that the checkpoint is consistent."""
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self.losses.append([trainer.global_step, pl_module.last_loss])
        if trainer.global_step % _RHO_EVERY == 0:
            self._note_rho(trainer, pl_module)
        if trainer.strategy.reduce_boolean_decision(self._interrupted, all=False):
            self._save(trainer, pl_module)
            raise KeyboardInterrupt

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        """Lightning raises `SIGTERMException` between two steps, so the state is whole."""
        if isinstance(exception, SIGTERMException) and pl_module.has_trained:
            self._save(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._interrupted = True  # from here on, Ctrl-C acts at once
        if pl_module.has_trained:
            self._note_rho(trainer, pl_module)
        elif trainer.is_global_zero:
            print(
                f"Nothing was trained, as the run in {self.folder} had already finished. Raise its "
                "number of steps to go on, or name another folder to start afresh."
            )
        stem = self._save(trainer, pl_module)
        if not trainer.is_global_zero:
            return
        # An earlier run may have been killed before it wrote these.
        if self.losses and not (curves := Path(f"{stem}.curves.png")).exists():
            with atomic(curves) as draft:
                figures.curves(self.losses, self.rhos).savefig(draft, dpi=110)
            print(f"Wrote {curves}")
        if not all(path.exists() for path in output_paths(stem)):
            networks = self.others | {stem.name: pl_module.network}
            data, known = trainer.datamodule, pl_module.known_kernel == 1  # type: ignore[attr-defined]
            found = evaluate(networks, data, count=_SCORED, known_kernel=known)
            print(f"\n{found}\nWrote {', '.join(map(str, found.save(stem, overwrite=True)))}")

    def _note_rho(self, trainer: Trainer, module: Any) -> None:
        if module.unrolled is not None:
            self.rhos.append([trainer.global_step, *module.unrolled.rho_by_layer().tolist()])

    def _save(self, trainer: Trainer, module: Any) -> Path:
        """Write the checkpoint and the network. Returns the stem of the run's files."""
        stem, trained = self.folder / f"step-{trainer.global_step}", module.has_trained
        if trained:
            trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        if trainer.is_global_zero:
            weights = stem.with_suffix(".safetensors")
            if trained:
                _make_room([weights, *output_paths(stem), Path(f"{stem}.curves.png")])
            if not weights.exists():
                save(module.network, weights)
            print(f"\nThe {'trained' if trained else 'earlier'} network is {weights}")
        return stem


def _make_room(paths: list[Path]) -> None:
    """Move an earlier run's files of these names aside, under one free prefix."""
    for number in itertools.count(1):
        moved = {path: path.with_name(f"earlier-{number}-{path.name}") for path in paths}
        if not any(new.exists() for new in moved.values()):
            break
    for old, new in moved.items():
        if old.exists():
            print(f"An earlier run's file was moved to {old.rename(new)}")
