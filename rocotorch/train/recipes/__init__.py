"""The recipes that ship in the package: one YAML file of Lightning's for each."""

from pathlib import Path
from typing import Any

import yaml

FOLDER = Path(__file__).parent


def find(name: str) -> Path:
    """The path of a recipe, given the name of a shipped one or the path of a YAML file."""
    shipped = {path.stem: path for path in sorted(FOLDER.glob("*.yaml"))}
    if name not in shipped and not Path(name).is_file():
        raise ValueError(f"no recipe {name!r}; name a YAML file, or one of {', '.join(shipped)}")
    return shipped.get(name, Path(name))


def read(name: str) -> dict[str, Any]:
    """A recipe's contents."""
    return yaml.safe_load(find(name).read_text(encoding="utf-8"))
