"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

import rocotorch

PACKAGE = Path(rocotorch.__file__).parent
ORDER = [  # each may import only those before it
    *("common", "core", "data", "metrics", "results", "io", "noise"),
    *("unrolled", "cpu", "solver", "nn", "train", "deepinv", "cli"),
]


def imported(path):
    """The parts of the package that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("rocotorch."))


def test_every_part_has_a_place():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*ORDER, "__init__", "__main__"}


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_those_below_it(part):
    allowed = {*ORDER[: ORDER.index(part) + 1], "__version__"}
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        assert set(imported(path)) <= allowed, path
