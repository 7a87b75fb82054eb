"""The command's arguments. Nothing heavy is imported here, so that --help answers at once."""

import argparse
from functools import partial
from pathlib import Path

import rocotorch
from rocotorch.common.choices import (
    BASELINES,
    BOUNDARIES,
    KERNEL_PRIORS,
    METHODS,
    ORIGINS,
    PRESETS,
    PRIORS,
)
from rocotorch.io import SUFFIXES

_RECIPES = Path(rocotorch.__file__).parent / "train" / "recipes"


def parser() -> argparse.ArgumentParser:
    """The argument parser for the command and its subcommands."""
    whole = argparse.ArgumentParser(
        "rocotorch", description="Blind deconvolution: recover a sparse x and a short h from x * h."
    )
    whole.add_argument("--version", action="version", version=rocotorch.__version__)
    commands = whole.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in (
        ("demo", _demo_arguments, "Blur digits and a photograph, add noise, and recover them."),
        ("run", _run_arguments, "Deconvolve files, and write each one's results and figure."),
        ("train", _train_arguments, "Train an unrolled network from a recipe."),
    ):
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return whole


def _demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="draws the digits and the kernels")
    parser.add_argument("--count", type=int, default=8, help="digits (default: 8)")
    parser.add_argument("-o", "--output", type=Path, help="the picture (default: a free name here)")
    parser.add_argument("--force", action="store_true", help="overwrite the picture")


def _train_arguments(parser: argparse.ArgumentParser) -> None:
    names = ", ".join(sorted(path.stem for path in _RECIPES.glob("*.yaml")))
    parser.add_argument("recipe", metavar="RECIPE", help=f"a YAML file, or one of {names}")
    parser.add_argument(
        "flags",
        nargs="*",
        default=[],
        metavar="FLAG",
        help="Lightning's, such as --data.root DIR or --trainer.max_steps 100; "
        "'rocotorch train RECIPE --help' lists them all",
    )


def _run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", default=[], type=Path, metavar="FILE", help=" ".join(SUFFIXES)
    )
    add = parser.add_argument
    add(
        "-k",
        "--kernel-size",
        nargs="+",
        metavar="TAPS",
        help="such as 120 or 21x21; on an image, one number means a square (default: auto)",
    )
    add("--kernel", type=Path, metavar="FILE", help="a known kernel: solve for the signal alone")
    add("-o", "--output", type=Path, default=Path(), metavar="DIR", help="default: this folder")
    add("--force", action="store_true", help="overwrite earlier results")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    add = parser.add_argument_group("choosing the data").add_argument
    add("--column", help="of a table or a sound file: a heading or a number from 0 (default: all)")
    add("--variable", help="an array, such as trials.0.trace; a sheet; or a FITS extension")
    add(
        "--heading",
        action=argparse.BooleanOptionalAction,
        help="a table's first row of numbers is one",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark: . or ,")
    add("--axis", type=int, nargs="+", help="the axes of an array to deconvolve along")
    add("--channel-axis", type=int, help="an axis whose slices share one kernel")
    add(
        "--sensor-axis",
        type=int,
        help="an axis whose slices share one signal; 0 for a table's columns",
    )

    add = parser.add_argument_group("the solver (these win over the preset)").add_argument
    add("--preset", choices=PRESETS, help="default: by the kind of file, if it is plain")
    add("--method", choices=METHODS, help="default: roco")
    add("--boundary", choices=BOUNDARIES, help="default: open")
    add("--origin", choices=ORIGINS, help="the tap at lag zero (default: center)")
    add("--nonnegative", action=argparse.BooleanOptionalAction, help="keep the signal >= 0")
    add("--nonnegative-kernel", action=argparse.BooleanOptionalAction, help="keep the kernel >= 0")
    add(
        "--noise",
        type=partial(_number_or_auto, float),
        help="a standard deviation, 0 for exact data, or auto (default)",
    )
    add("--baseline", choices=("none", *BASELINES[1:]), help="default: none")
    add("--prior", choices=PRIORS, help="default: sparse")
    add("--kernel-prior", choices=KERNEL_PRIORS, help="default: free")
    add(
        "--n-kernels",
        type=partial(_number_or_auto, int),
        metavar="K",
        help="how many shapes of event, or auto",
    )
    add("--rho", type=float, help="the ADMM penalty")
    add("--max-iter", type=int, help="the most iterations in one run")
    add("--tol", type=float, help="0 runs all --max-iter iterations")
    add("--starts", type=int, help="the most starts that the search may try")
    add("--seed", type=int, help="for the starts (default: 0)")


def _number_or_auto(kind: type, text: str) -> float | str:
    try:
        return text if text == "auto" else kind(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError("give a number or auto") from error
