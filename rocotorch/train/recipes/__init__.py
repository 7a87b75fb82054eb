"""The recipes that ship in the package: one YAML file of Lightning's for each."""

import re
from pathlib import Path
from typing import Any

import yaml

FOLDER = Path(__file__).parent


def find(name: str) -> Path:
    """The path of a recipe, given the name of a shipped one or the path of a YAML file.

    `training/NAME.yaml` also names a shipped recipe. So does a file that holds only the path of
    one, which is how Git for Windows checks out a symbolic link.
    """
    shipped, path = {path.stem: path for path in sorted(FOLDER.glob("*.yaml"))}, Path(name)
    if name in shipped:
        return shipped[name]
    if path.is_file():
        link = re.fullmatch(rb"\S*recipes/([\w-]+)\.yaml\s*", path.read_bytes())
        return shipped.get(link[1].decode(), path) if link else path
    if path.resolve().parent.name == "training" and path.stem in shipped:
        return shipped[path.stem]
    raise ValueError(f"no recipe {name!r}; name a YAML file, or one of {', '.join(shipped)}")


def read(name: str) -> dict[str, Any]:
    """A recipe's contents."""
    return yaml.safe_load(find(name).read_text(encoding="utf-8"))
