"""The `rocotorch` command."""

import argparse
import sys
from collections.abc import Sequence

import rocotorch
from rocotorch.cli import demo, run


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "rocotorch", description="Blind deconvolution: recover a sparse x and a short h from x ∗ h."
    )
    parser.add_argument("--version", action="version", version=rocotorch.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in (("demo", demo), ("run", run)):
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(command=command.main)
    arguments = parser.parse_args(argv)
    try:
        return int(arguments.command(arguments))
    except run.USER_ERRORS as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
