"""The folder of a training run: claiming it, and deciding whether its checkpoint is resumed."""

import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from rocotorch.common.files import atomic
from rocotorch.nn import weights

INPUTS_FORMAT = 1


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create the folder and lock it, which also shows that it can be written."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"another run is training in {folder}; wait for it, or choose another folder"
        ) from None
    except OSError as error:
        raise ValueError(
            f"cannot write to the folder {folder} ({error.strerror}); choose another folder"
        ) from error
    try:
        yield
    finally:
        lock.release()


def last_checkpoint(folder: Path) -> Path | None:
    """The checkpoint to resume from, if there is one. A damaged one is an error."""
    last = folder / "last.ckpt"
    if not last.exists():
        return None
    try:
        weights.read_checkpoint(last)
    except ValueError as error:
        raise ValueError(
            f"cannot resume from {last}: {error}, or delete it to start afresh"
        ) from error
    return last


def prepare_for(folder: Path, inputs: dict[str, Any], keep: Path) -> None:
    """Record the run's inputs. A run with other inputs first moves to a folder of its own.

    The file `keep` stays, since the new run starts from it.
    """
    record, inputs = folder / "inputs.json", {"format": INPUTS_FORMAT} | inputs
    if record.exists():
        earlier = json.loads(record.read_text(encoding="utf-8"))
        if changed := [name for name, value in inputs.items() if earlier.get(name) != value]:
            names = (folder / f"earlier-run-{number}" for number in itertools.count(1))
            (archive := next(name for name in names if not name.exists())).mkdir()
            for path in [*folder.glob("last.ckpt"), *folder.glob("step-*"), record]:
                if path.resolve() != keep.resolve():
                    path.rename(archive / path.name)
            print(
                f"The run in {folder} had another {' and '.join(changed)}, so this one starts "
                f"afresh. That run is now in the new folder {archive}."
            )
    elif (folder / "last.ckpt").exists():
        print(f"Resuming the run in {folder}, which has no record of its inputs to compare with.")
    with atomic(record, overwrite=True) as draft:
        draft.write_text(json.dumps(inputs, indent=2) + "\n", encoding="utf-8")
