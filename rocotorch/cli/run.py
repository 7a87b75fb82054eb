"""`rocotorch run`: read each file, solve it, and write its outputs."""

import argparse
import dataclasses
import glob
import itertools
import re
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from rocotorch import io
from rocotorch.applications import table
from rocotorch.applications.deconvolve import deconvolve
from rocotorch.applications.events.sparse.dense import LEAST_SIDE
from rocotorch.cli import USER_ERRORS
from rocotorch.cli.axes import Arrangement, arrange
from rocotorch.cli.outputs import Outputs
from rocotorch.io import folders
from rocotorch.io.reading import suffix
from rocotorch.io.recording import listed
from rocotorch.noise.sparsity import is_dense
from rocotorch.results.figures import plot
from rocotorch.results.result import Result, where
from rocotorch.results.status import Status
from rocotorch.solver.options import NAMES

_SOLVER_OPTIONS = ("preset", *NAMES)
_RESULT_NAME = re.compile(r"\.(signal|kernel|figure|events|deblurred)(-\d+)?\.\w+$")


def main(arguments: argparse.Namespace) -> int:
    """Deconvolve each file that was named, and return the exit status."""
    options = {k: v for k in _SOLVER_OPTIONS if (v := getattr(arguments, k)) is not None}
    if options.get("baseline") == "none":
        options["baseline"] = None
    sizes, files = _sizes_and_files(arguments.kernel_size or [])
    if arguments.kernel_size and not sizes:
        raise ValueError("--kernel-size takes numbers, such as 120 or 21x21, or auto")
    named = [*arguments.files, *files]
    arguments.files = [match for path in named for match in _expanded(path, arguments.quiet)]
    if arguments.kernel:
        options["kernel"] = _known_kernel(arguments, sizes)
        leading = ("n_kernels" in options) + (arguments.sensor_axis is not None)
        sizes = sizes or options["kernel"].shape[leading:]
    if not arguments.files:
        raise ValueError("name at least one file to deconvolve")

    failures = 0
    for path, name in zip(arguments.files, _distinct_names(arguments.files), strict=True):
        try:
            _run(path, name, sizes, options, arguments)
        except USER_ERRORS as error:
            failures += 1
            where = "" if str(path) in str(error) else f"{path}: "
            print(f"error: {where}{error}", file=sys.stderr)
    return 1 if failures else 0


def _sizes_and_files(words: list[str]) -> tuple[tuple[Any, ...], list[Path]]:
    """--kernel-size takes several words, so it also swallows any files that follow it."""
    size = re.compile(r"(\d+|auto)([x×,](\d+|auto))*")
    given = list(itertools.takewhile(size.fullmatch, words))
    sizes = [int(n) if n.isdigit() else n for n in re.findall(r"\d+|auto", " ".join(given))]
    return tuple(sizes), [*map(Path, words[len(given) :])]


def _expanded(path: Path, quiet: bool) -> list[Path]:
    """The files in a folder; or those that match a wildcard, which Windows leaves to programs."""
    if not path.is_dir():
        matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        return [*map(Path, matches)] or [path]
    listing = folders.listed(path, io.SUFFIXES, recursive=False)
    if results := [file for file in listing.files if _RESULT_NAME.search(file.name)]:
        listing.skipped["results of an earlier run"] = len(results)
        listing.files[:] = [file for file in listing.files if file not in results]
    if not listing.files:
        raise ValueError(f"{path} holds no file that can be read ({listing}); check the path")
    if not quiet:
        print(f"{path}: {listing}")
    return listing.files


def _known_kernel(arguments: argparse.Namespace, sizes: tuple[int, ...]) -> np.ndarray:
    source = io.read(arguments.kernel, decimal=arguments.decimal, matrix=True)
    kernel = (
        source.values if source.channel_axis is None else source.values.mean(source.channel_axis)
    )
    if source.kind in ("picture", "tiff") and source.white > 1 and kernel.sum() > 0:
        kernel = kernel / kernel.sum()  # grey levels have a shape, and no scale
    lengths = tuple(size for size in sizes if size != 1)
    return kernel.reshape(sizes) if lengths == kernel.shape else kernel


def _distinct_names(paths: list[Path]) -> list[str]:
    """The files' stems, numbered where they repeat so that no result replaces another."""
    names: list[str] = []
    for path in paths:
        name = stem = path.name[: -len(suffix(path)) or None]
        number = 1
        while name.casefold() in map(str.casefold, names):
            name = f"{stem}-{(number := number + 1)}"
        names.append(name)
    return names


def _run(
    path: Path,
    name: str,
    sizes: tuple[Any, ...],
    options: dict[str, Any],
    arguments: argparse.Namespace,
) -> None:
    pictorial = table.default_axes(options.get("preset")) == 2
    choices = {key: getattr(arguments, key) for key in ("column", "variable", "heading", "decimal")}
    source = io.read(path, **choices, matrix=len(sizes) > 1 or pictorial)
    pictorial |= source.kind in ("picture", "tiff", "fits") and options.get("preset") != "calcium"
    sizes = sizes or ("auto",) * len(arguments.axis or [0])
    if len(sizes) == 1 and pictorial and source.values.ndim > 1 and not arguments.axis:
        sizes *= 2
    axes = arrange(source, len(sizes), arguments)
    y = source.values.transpose(axes.order)
    y = y.astype(np.float32) if y.dtype.kind != "c" and y.dtype.itemsize <= 2 else y
    chosen = _choices(source, axes)
    if preset := _default_preset(source, y, sizes, options, axes):
        options = options | {"preset": preset}
        chosen.append(f"preset {preset}, by the kind of file (--prior sparse turns that off)")
    if "Z" in source.axes and source.axes.index("Z") not in axes.space:
        chosen.append("its Z axis is not deconvolved; for a 3D kernel add -k auto auto auto")
    prior = table.solver_options(options.get("preset"), options).get("prior", "sparse")
    has_bank = axes.sensors or "n_kernels" in options
    outputs = Outputs(arguments.output, name, _as_written(source) if has_bank else source, prior)
    outputs.check(arguments.force, [*arguments.files, *filter(None, [arguments.kernel])])
    if not arguments.quiet:
        print(f"{path}: {'; '.join(chosen)}", flush=True)

    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = deconvolve(y, sizes, **axes.shared_axis, progress=not arguments.quiet, **options)
    seconds = time.perf_counter() - began
    sizes = result.kernel.shape[-len(sizes) :]
    notes = [line for warning in caught for line in str(warning.message).splitlines()]
    report: dict[str, Any] = {
        "input": str(path),
        "selected": source.names,
        "time": source.time and source.time[0],
        "rate": source.rate,
        "chosen": chosen,
        "options": options | {"kernel_size": sizes, "axes": axes.space},
        "seconds": seconds,
        "warnings": notes,
    }
    events = _events(result, source, axes) if prior == "sparse" else None
    if has_bank:
        signal, outputs.source = _bank_signal(result, outputs.source, axes)
        report["n_kernels"] = result.n_kernels or 1
        report["options"] |= {"sensor_axis": arguments.sensor_axis}
    else:
        signal = result.signal.transpose(np.argsort(axes.order))
    outputs.write(
        signal, result, events, report, plot(y, result, title=path.name, axis=_axis(source, axes))
    )
    for note in notes:
        print(f"warning: {path}: {note}", file=sys.stderr)
    if not arguments.quiet:
        window = "×".join(map(str, sizes))
        print(f"{path}: {_summary(result, events)}, kernel {window}, {seconds:.1f} s")
        print(f"{path}: wrote {', '.join(map(str, outputs.paths.values()))}")


def _default_preset(
    source: io.Recording,
    y: np.ndarray,
    sizes: tuple[Any, ...],
    options: dict[str, Any],
    axes: Arrangement,
) -> str | None:
    """The preset for a file whose kind is plain, unless the model was described in any way."""
    if (
        options.keys() - {"kernel", "seed", "noise", "max_iter"}
        or axes.sensors
        or y.dtype.kind == "c"
    ):
        return None
    unsized = "auto" in sizes and "kernel" not in options
    if len(sizes) != 2:
        return "spikes" if unsized and source.kind == "wav" else None
    if source.kind in ("picture", "tiff") and not axes.problems and min(y.shape[-2:]) >= LEAST_SIDE:
        coloured = source.kind == "picture" and y.ndim == 3
        if (unsized and coloured) or is_dense(y.reshape(-1, *y.shape[-2:])):
            return "photo"
    return "points" if unsized and source.kind in ("picture", "tiff", "fits") else None


def _as_written(source: io.Recording) -> io.Recording:
    """The description of the output file, when the signal's axes differ from the data's."""
    kind = source.kind if source.kind in ("table", "wav", "npz", "hdf5") else "npy"
    return dataclasses.replace(source, kind=kind, axes="", metadata={})


def _bank_signal(
    result: Result[Any], source: io.Recording, axes: Arrangement
) -> tuple[np.ndarray, io.Recording]:
    """The signals and their description. In a table or a sound file, each is a column."""
    if source.kind not in ("table", "wav"):
        return result.signal, source
    problems = [f"{name} " for name in source.names] if axes.problems else [""]
    names = [f"{name}kernel {k}" for name in problems for k in range(result.n_kernels or 1)]
    return result.signal.reshape(-1, result.signal.shape[-1]), dataclasses.replace(
        source, names=tuple(names)
    )


def _choices(source: io.Recording, axes: Arrangement) -> list[str]:
    """All that was decided about the file, in words."""
    what = {"table": "column", "wav": "column", "fits": "extension"}.get(source.kind, "variable")
    words = (
        [f"{what}{'s' * (len(source.names) > 1)} {listed(source.names)}"] if source.names else []
    )
    if source.time:
        words.append(f"time from {source.time[0]!r}")
    elif source.rate:
        words.append(f"{source.rate:g} samples a second")
    return [*words, f"shape {source.values.shape}", axes.describe(source.axes), *source.notes]


def _events(result: Result[Any], source: io.Recording, axes: Arrangement) -> dict[str, np.ndarray]:
    """The result's events, with the file's own names and times."""
    events = result.events()
    if source.kind == "table" and axes.space == [source.values.ndim - 1] and not axes.sensors:
        events["column"] = np.array(source.names, object)[events["problem"] + events["channel"]]
    if (times := _times(source, axes, events["position_0"])) is None:
        return _released_columns_first(events)
    peaks = _times(source, axes, events["peak_position_0"])
    return _released_columns_first(events | {"time": times, "peak_time": np.asarray(peaks)})


def _released_columns_first(events: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Programs may read the table by position, so the errors and the peaks come last."""
    return {
        name: events[name] for name in sorted(events, key=lambda n: "error" in n or "peak" in n)
    }


def _times(source: io.Recording, axes: Arrangement, positions: np.ndarray) -> np.ndarray | None:
    """Positions along a trace in the file's own units; None if it has none."""
    length = source.values.shape[axes.space[0]]
    timed = source.time is None or len(source.time[1]) == length
    return source.times(positions.clip(0, length - 1)) if len(axes.space) == 1 and timed else None


def _axis(source: io.Recording, axes: Arrangement) -> tuple[str, np.ndarray] | None:
    """The label and the values of the figure's horizontal axis, if the file's own are numbers."""
    values = _times(source, axes, np.arange(source.values.shape[axes.space[0]], dtype=float))
    if values is None or values.dtype == object:
        return None
    return source.time[0] if source.time else "seconds", values


def _summary(result: Result[Any], events: dict[str, np.ndarray] | None) -> str:
    counts = Counter(np.ravel(result.status))
    outcomes = [
        f"{count} " * (counts.total() > 1)
        + ("reliable" if status.reliable else "UNRELIABLE")
        + f" ({status.message})" * (status is not Status.OK)
        for status, count in counts.most_common()
    ]
    found = [] if events is None else [f"{len(events['snr'])} events"]
    if events is not None and result.n_kernels:
        fractions = " + ".join(map(str, np.bincount(events["kernel"], minlength=result.n_kernels)))
        found[0] += f" of {result.n_kernels} shapes ({fractions})"
    if result.outliers.any():
        found.append(f"{result.outliers.sum()} outliers set aside, at {where(result.outliers)}")
    fit = f"residual {np.mean(result.residual):.3g}, noise {np.mean(result.noise):.3g}"
    return ", ".join([*outcomes, *found, fit])
