"""`rocotorch evaluate`: print the networks' table, and write it with a sheet of pictures."""

import argparse

from rocotorch.cli.parser import data_options
from rocotorch.train.evaluation import evaluate, output_paths


def main(arguments: argparse.Namespace) -> int:
    """Score the networks that were named, and return the exit status."""
    stem, options = arguments.output / "evaluation", data_options(arguments)
    for path in output_paths(stem):
        if path.exists() and not arguments.force:
            raise FileExistsError(f"{path} exists; choose another --output, or add --force")
    if arguments.data == "mnist" and options.keys() & {"crop", "color"}:
        raise ValueError("--crop and --color are for a folder; leave them out for mnist")
    options |= {"count": arguments.count, "known_kernel": arguments.known_kernel}
    found = evaluate(arguments.networks, arguments.data, **options)
    paths = found.save(stem, overwrite=arguments.force)
    print(f"{found}\nWrote {' and '.join(map(str, paths))}")
    return 0
