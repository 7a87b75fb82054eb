"""List the benchmarks, or run one: python -m benchmarks [NAME] [--output DIR] [its own flags].

Each writes its tables, and any pictures, to its own folder under the output folder.
"""

import argparse
import ast
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def summaries() -> dict[str, str]:
    """Each benchmark's name, and the first line of its docstring."""
    return {
        f"{path.parent.name}/{path.stem}": str(
            ast.get_docstring(ast.parse(path.read_bytes()))
        ).splitlines()[0]
        for path in sorted(HERE.glob("*/[!_]*.py"))
        if path.parent.name != "shared"
    }


def run(name: str, folder: Path, flags: list[str]) -> int:
    """Run one benchmark. What it prints is added to `tables.md`, so no earlier figure is lost."""
    folder.mkdir(parents=True, exist_ok=True)
    module = f"benchmarks.{name.replace('/', '.')}"
    command = [sys.executable, "-u", "-m", module, "--output", str(folder), *flags]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process,
        (folder / "tables.md").open("a", encoding="utf-8") as tables,
    ):
        for line in process.stdout:
            print(line, end="", flush=True)
            tables.write(line)
    return process.returncode


if __name__ == "__main__":
    parser, known = argparse.ArgumentParser(description=__doc__, add_help=False), summaries()
    parser.add_argument("name", nargs="?", choices=known, metavar="NAME")
    parser.add_argument("--output", type=Path, default=HERE.parent / "results")
    arguments, flags = parser.parse_known_args()
    if arguments.name is not None:
        sys.exit(run(arguments.name, arguments.output / arguments.name, flags))
    print(__doc__, *[f"{name:24}{summary}" for name, summary in known.items()], sep="\n")
