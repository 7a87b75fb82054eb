"""Deconvolve files, and write each one's signal, kernel, report and figure."""

import argparse
import itertools
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import rocotorch as rt
from rocotorch import io
from rocotorch.cli.outputs import Outputs
from rocotorch.io.recording import listed
from rocotorch.operators import BOUNDARIES, ORIGINS
from rocotorch.solver.options import METHODS, PRESETS, PRIORS, with_preset

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, OverflowError)
_SOLVER_OPTIONS = (
    *("preset", "method", "boundary", "origin", "nonnegative", "nonnegative_kernel", "noise"),
    *("baseline", "prior", "rho", "max_iter", "tol", "starts", "seed"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", default=[], type=Path, metavar="FILE", help=" ".join(io.SUFFIXES)
    )
    add = parser.add_argument
    add(
        "-k",
        "--kernel-size",
        nargs="+",
        metavar="TAPS",
        help="such as 120 or 21x21; on an image, one number means a square",
    )
    add("--kernel", type=Path, metavar="FILE", help="a known kernel: solve for the signal alone")
    add("-o", "--output", type=Path, default=Path(), metavar="DIR", help="default: this folder")
    add("--force", action="store_true", help="overwrite earlier results")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    add = parser.add_argument_group("choosing the data").add_argument
    add("--column", help="of a table or WAV file: a heading or a number from 0 (default: all)")
    add("--variable", help="of a .mat or .npz file")
    add("--axis", type=int, nargs="+", help="the axes of an array to deconvolve along")
    add("--channel-axis", type=int, help="an axis whose slices share one kernel")

    add = parser.add_argument_group("the solver (these win over the preset)").add_argument
    add("--preset", choices=PRESETS)
    add("--method", choices=METHODS, help="default: roco")
    add("--boundary", choices=BOUNDARIES, help="default: open")
    add("--origin", choices=ORIGINS, help="the tap at lag zero (default: center)")
    add("--nonnegative", action=argparse.BooleanOptionalAction, help="keep the signal >= 0")
    add("--nonnegative-kernel", action=argparse.BooleanOptionalAction, help="keep the kernel >= 0")
    add("--noise", type=_noise, help="a standard deviation, 0 for exact data, or auto (default)")
    add("--baseline", choices=("none", "constant", "smooth"), help="default: none")
    add("--prior", choices=PRIORS, help="default: sparse")
    add("--rho", type=float, help="the ADMM penalty")
    add("--max-iter", type=int, help="the most iterations in one run")
    add("--tol", type=float, help="0 runs all --max-iter iterations")
    add("--starts", type=int, help="the most starts that the search may try")
    add("--seed", type=int, help="for the starts (default: 0)")


def _noise(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError("give a number or auto") from error


def main(arguments: argparse.Namespace) -> int:
    options = {k: v for k in _SOLVER_OPTIONS if (v := getattr(arguments, k)) is not None}
    if options.get("baseline") == "none":
        options["baseline"] = None
    sizes, files = _sizes_and_files(arguments.kernel_size or [])
    arguments.files = [*arguments.files, *files]
    if arguments.kernel:
        options["kernel"] = io.read(arguments.kernel).values
        sizes = sizes or options["kernel"].shape
    if not sizes:
        raise ValueError("give --kernel-size, such as 120 or 21x21, or a known --kernel")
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


def _sizes_and_files(words: list[str]) -> tuple[tuple[int, ...], list[Path]]:
    """--kernel-size takes several words, so it also swallows any files that follow it."""
    sizes = list(itertools.takewhile(re.compile(r"\d+([x×,]\d+)*").fullmatch, words))
    return tuple(map(int, re.findall(r"\d+", " ".join(sizes)))), [*map(Path, words[len(sizes) :])]


def _distinct_names(paths: list[Path]) -> list[str]:
    """The files' stems, numbered where they repeat so that no result replaces another."""
    names: list[str] = []
    for path in paths:
        name, number = path.stem, 1
        while name.casefold() in map(str.casefold, names):
            name = f"{path.stem}-{(number := number + 1)}"
        names.append(name)
    return names


def _run(
    path: Path,
    name: str,
    sizes: tuple[int, ...],
    options: dict[str, Any],
    arguments: argparse.Namespace,
) -> None:
    source = io.read(path, column=arguments.column, variable=arguments.variable)
    wants_image = source.kind in ("picture", "tiff") or options.get("preset") in ("points", "photo")
    if len(sizes) == 1 and wants_image and source.values.ndim > 1 and not arguments.axis:
        sizes *= 2
    order, channel_axis = _arrangement(source, len(sizes), arguments.axis, arguments.channel_axis)
    photo = with_preset(options.get("preset"), options).get("prior") == "edges"
    outputs = Outputs(arguments.output, name, source, photo)
    outputs.check(arguments.force, arguments.files)

    if len(source.names) > 1 and len(sizes) == 1 and not arguments.quiet:
        print(f"{path}: solving each of the columns {listed(source.names)}; --column chooses one")

    y = source.values.transpose(order)
    y = y.astype(np.float32) if y.dtype.kind != "c" and y.dtype.itemsize <= 2 else y
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = rt.deconvolve(
            y, sizes, channel_axis=channel_axis, progress=not arguments.quiet, **options
        )
    seconds, notes = time.perf_counter() - began, [str(warning.message) for warning in caught]
    settings = options | {"kernel_size": sizes, "axes": order[-len(sizes) :]}
    report = {"input": str(path), "selected": source.names, "options": settings}
    outputs.write(
        result.signal.transpose(np.argsort(order)),
        result,
        report | {"seconds": seconds, "warnings": notes},
        rt.plot(y, result, channel_axis=channel_axis, title=path.name),
    )
    for note in notes:
        print(f"warning: {path}: {note}", file=sys.stderr)
    if not arguments.quiet:
        print(
            f"{path}: residual {np.mean(result.residual):.3g}, noise {np.mean(result.noise):.3g}, "
            f"{seconds:.1f} s; wrote {', '.join(map(str, outputs.paths.values()))}"
        )


def _arrangement(
    source: io.Recording, ndim: int, axes: list[int] | None, channel: int | None
) -> tuple[list[int], int | None]:
    """The order of axes that puts problems first, then channels, then space; and the channel's."""
    shape = source.values.shape
    for axis in [*(axes or []), *([] if channel is None else [channel])]:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"it has no axis {axis}; its shape is {shape}")
    channel = source.channel_axis if channel is None else channel
    shared = [] if channel is None else [channel % len(shape)]
    free = [axis for axis in range(len(shape)) if axis not in shared]
    if axes:
        space = [axis % len(shape) for axis in axes]
    elif source.kind == "mat" and ndim == 1 and len(free) == 2:
        space = [max(free, key=lambda axis: shape[axis])]  # MATLAB has no rule, so take the longer
    else:
        space = [axis for axis in free if shape[axis] > 1][-ndim:] if ndim == 1 else free[-ndim:]
        if source.kind in ("npy", "npz") and space and shape[space[-1]] <= 4 < max(shape):
            raise ValueError(
                f"its shape is {shape}, with a very short last axis; choose with --axis from "
                f"{', '.join(map(str, free))}, or set --channel-axis -1"
            )
    if len(set(space) - set(shared)) != ndim or len(space) != ndim:
        raise ValueError(
            f"the kernel has {ndim} axes and the data has shape {shape}; give one --kernel-size "
            "entry, and one --axis, for each axis to deconvolve"
        )
    problems = [axis for axis in free if axis not in space]
    if source.kind in ("tiff", "mat") and len(problems) == 1 and not shared:
        shared, problems = problems, []  # frames and scan lines come from one instrument
    return problems + shared + space, len(problems) if shared else None
