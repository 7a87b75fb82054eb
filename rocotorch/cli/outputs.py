"""The files that `rocotorch run` writes for one input: all of them, or none."""

import itertools
import json
import operator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import rocotorch as rt
from rocotorch.common.files import atomic
from rocotorch.io import Recording
from rocotorch.io.writing import (
    SIGNAL_SUFFIXES,
    preview_suffix,
    write_preview,
    write_signal,
    write_table,
)

REPORT_FORMAT = 1  # keys may be added within a format, and none is ever dropped or changed
_DIAGNOSTICS = ("noise", "residual", "iterations", "converged", "reliable", "route")


class Outputs:
    """The paths of one input's results, and the means to write them."""

    def __init__(self, folder: Path, name: str, source: Recording, prior: str) -> None:
        self.folder, self.source = folder, source
        suffixes = {
            "signal": SIGNAL_SUFFIXES[source.kind],
            "kernel": ".npy",
            "report": ".json",
            "figure": ".png",
        }
        single = source.values.ndim == 2 or (
            source.channel_axis and source.values.shape[2:] == (3,)
        )
        if prior == "sparse":
            suffixes["events"] = ".csv"
        own_format = None if prior == "sparse" else preview_suffix(source)
        if own_format:
            suffixes["deblurred"] = ".png" if single else own_format
        self.paths = {part: folder / f"{name}.{part}{end}" for part, end in suffixes.items()}
        if own_format not in (None, suffixes.get("deblurred")):
            self.paths["deblurred_as_input"] = folder / f"{name}.deblurred{own_format}"

    def check(self, force: bool, inputs: list[Path]) -> None:
        """Raise an error now if writing would fail later, or would replace a file."""
        for path in filter(Path.exists, self.paths.values()):
            if any(other.exists() and path.samefile(other) for other in inputs):
                raise FileExistsError(f"{path} is also an input; choose another --output")
            if not force:
                raise FileExistsError(f"{path} exists; add --force, or choose another --output")
        if self.folder.is_file():
            raise NotADirectoryError(f"--output {self.folder} is a file; name a folder")
        self.folder.mkdir(parents=True, exist_ok=True)

    def write(
        self,
        signal: np.ndarray,
        result: rt.Result[Any],
        events: dict[str, np.ndarray] | None,
        report: dict[str, Any],
        figure: Any,
    ) -> None:
        """Write every file. If the input's format cannot hold the signal, the report says so."""
        report = {
            "format": REPORT_FORMAT,
            "rocotorch": rt.__version__,
            **report,
            **{name: getattr(result, name) for name in _DIAGNOSTICS},
            **{
                key: np.vectorize(operator.attrgetter(field), [object])(result.status)
                for key, field in (("status", "name"), ("cause", "cause"), ("cure", "cure"))
            },
            "outliers": int(result.outliers.sum()),
        }
        with ExitStack() as stack:
            try:
                with ExitStack() as attempt:
                    write_signal(
                        attempt.enter_context(atomic(self.paths["signal"], True)),
                        signal,
                        self.source,
                    )
                    stack.push(attempt.pop_all())
            except OSError:
                raise
            except Exception as error:  # each writer has its own ways to refuse a shape or a header
                np.save(stack.enter_context(atomic(self._instead(report, error))), signal)
            report["files"] = {part: path.name for part, path in self.paths.items()}
            rest = {part: path for part, path in self.paths.items() if part != "signal"}
            draft = {part: stack.enter_context(atomic(path, True)) for part, path in rest.items()}
            np.save(draft["kernel"], result.kernel)
            text = json.dumps(report, indent=2, allow_nan=False, default=lambda a: a.tolist())
            draft["report"].write_text(text + "\n", encoding="utf-8")
            figure.savefig(draft["figure"], dpi=110)
            if events is not None:
                write_table(draft["events"], events)
            for part in draft.keys() & {"deblurred", "deblurred_as_input"}:
                write_preview(draft[part], signal, self.source)

    def _instead(self, report: dict[str, Any], error: Exception) -> Path:
        """A free name for the signal in NumPy's format, which holds any array."""
        refused = self.paths["signal"]
        names = (
            refused.with_name(f"{refused.stem}{f'-{n}' * (n > 1)}.npy") for n in itertools.count(1)
        )
        self.paths["signal"] = next(name for name in names if not name.exists())
        report["warnings"].append(
            f"the signal could not be written as {refused.suffix} ({error}), so it is in "
            f"{self.paths['signal'].name}"
        )
        return self.paths["signal"]
