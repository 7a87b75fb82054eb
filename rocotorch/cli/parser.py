"""The command's arguments. Nothing heavy is imported here, so that --help answers at once."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import rocotorch
from rocotorch.applications.table import SOLVER_PRESETS
from rocotorch.common.choices import (
    BASELINES,
    BOUNDARIES,
    KERNEL_PRIORS,
    METHODS,
    ORIGINS,
    PRIORS,
)
from rocotorch.io import SUFFIXES

_RECIPES = Path(rocotorch.__file__).parent / "train" / "recipes"
_NETWORK = "the name of a shipped one, a weights file, or a checkpoint"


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
        ("finetune", _finetune_arguments, "Go on training a network, on your pictures and blur."),
        ("evaluate", _evaluate_arguments, "Score networks side by side, on held-out data."),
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


def _evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("networks", nargs="+", metavar="NETWORK", help=_NETWORK)
    add("--data", default="mnist", help="mnist (default), or a folder of sharp pictures")
    add("--count", type=int, default=256, help="samples (default: 256)")
    add("-o", "--output", type=Path, default=Path(), metavar="DIR", help="default: this folder")
    add("--force", action="store_true", help="overwrite an earlier table and sheet")
    _blur_arguments(parser, "default: a motion blur of 5x5 on digits, and of 15x15 on a folder")


def _finetune_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("network", metavar="NETWORK", help=_NETWORK)
    add("--data", required=True, metavar="DIR", help="a folder of sharp pictures")
    add("--steps", type=int, default=600, help="default: 600, a few minutes on a CPU")
    add("--learning-rate", type=float, help="default: a tenth of the network's recipe's")
    add("--device", default="auto", help="cpu, cuda, cuda:1 or mps (default: the fastest present)")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("runs/finetune"),
        metavar="DIR",
        help="default: runs/finetune",
    )
    _blur_arguments(parser, "default: a random motion blur")


def _blur_arguments(parser: argparse.ArgumentParser, defaults: str) -> None:
    add = parser.add_argument_group("the blur and the camera").add_argument
    add("--blur", "--psf", help=f"a file of PSFs, or a family such as defocus or line ({defaults})")
    add("-k", "--kernel-size", type=int, nargs="+", metavar="TAPS", help="one number is a square")
    add("--known-kernel", action="store_true", help="give the network the true kernel")
    add("--boundary", choices=BOUNDARIES, help="default: circular on digits, and else open")
    add("--noise", type=float, help="a standard deviation, with white at 1 (default: 0.01)")
    add("--photons", type=float, help="add photon noise, with this many photons at white")
    add("--gamma", type=float, help="blur in linear light, under this gamma")
    add("--jpeg", type=float, metavar="QUALITY", help="compress the blurred pictures")
    add("--crop", type=int, help="the side of a folder's crops")
    add("--color", action="store_true", default=None, help="keep a folder's colours")
    add("--seed", type=int, help="fixes the held-out pictures and their blurs (default: 0)")


def data_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options for a data module, among the flags that `evaluate` and `finetune` share."""
    names = "blur", "boundary", "noise", "photons", "gamma", "jpeg", "crop", "color", "seed"
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    sizes = arguments.kernel_size
    return given | ({"kernel_size": sizes * 2 if len(sizes) == 1 else sizes} if sizes else {})


def _run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        default=[],
        type=Path,
        metavar="FILE",
        help=f"a folder, any picture, or: {' '.join(SUFFIXES)}",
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
    add("--preset", choices=SOLVER_PRESETS, help="default: by the kind of file, if it is plain")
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
