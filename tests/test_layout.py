"""Imports point one way, as docs/architecture.md says."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import rocotorch

PACKAGE = Path(rocotorch.__file__).parent
ORDER = [  # each may import only those before it
    *("common", "core", "data", "metrics", "results", "io", "noise", "unrolled", "cpu", "solver"),
    *("pictures", "applications", "legacy", "nn", "train", "deepinv", "cli"),
]
APPLICATIONS = "events", "photo", "text"


def imported(path):
    """What a file imports of the package, at its top or inside a function, as lists of names."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.startswith("rocotorch."))


def test_every_part_has_a_place():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*ORDER, "__init__", "__main__"}


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_those_below_it(part):
    allowed = {*ORDER[: ORDER.index(part) + 1], "__version__"}
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        assert {names[0] for names in imported(path)} <= allowed, path


@pytest.mark.parametrize("application", APPLICATIONS)
def test_applications_do_not_import_each_other(application):
    for path in PACKAGE.glob(f"applications/{application}/**/*.py"):
        assert {n[1] for n in imported(path) if n[0] == "applications"} <= {application}, path


def test_a_plain_layer_runs_no_applications_code():
    script = """
import sys, torch, rocotorch as rt
layer, y, called = rt.ROCO((3, 3), 2, method="preconditioned"), torch.rand(1, 1, 9, 9), set()
sys.setprofile(lambda frame, *_: called.add(frame.f_globals.get("__name__", "")))
layer.solve(y)
sys.exit(any(".applications" in name or ".pictures" in name for name in set(called)))
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_two_constants_do_not_share_a_name():
    names = Counter(
        name.id.lstrip("_")
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.Assign)
        for name in ast.walk(node.targets[0])
        if isinstance(name, ast.Name) and re.fullmatch("_?[A-Z][A-Z_0-9]+", name.id)
    )
    of_each_application = {"PRESETS", "ROUTE"}
    assert {name for name, count in names.items() if count > 1} == of_each_application
