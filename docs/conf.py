"""Builds the manual: `sphinx-build docs docs/_build`."""

import base64
import importlib
import json
import re
import shutil
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent

project = html_title = "rocotorch"
extensions = [
    "myst_nb",
    *(f"sphinx.ext.{name}" for name in ("autodoc", "autosummary", "napoleon", "viewcode")),
]
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]
html_theme, html_show_copyright = "furo", False
default_role = "py:obj"  # a public name in backticks becomes a link
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks are stored with their output
autodoc_member_order, autodoc_inherit_docstrings = "bysource", False
autodoc_typehints, autodoc_typehints_description_target = "description", "documented_params"
python_maximum_signature_line_length = 88
napoleon_custom_sections, napoleon_use_ivar = ["Shape"], True


def copy_notebooks() -> None:
    """Copy the notebooks into the manual, and write each one's last picture for the gallery."""
    for name in ("notebooks", "thumbnails"):
        shutil.rmtree(DOCS / name, ignore_errors=True)
        (DOCS / name).mkdir()
    for path in (DOCS.parent / "notebooks").glob("*.ipynb"):
        shutil.copy2(path, DOCS / "notebooks")
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        picture = [data["image/png"] for data in shown if "image/png" in data][-1]
        (DOCS / "thumbnails" / f"{path.stem}.png").write_bytes(base64.b64decode(picture))


def link_to_copies(app: Any, page: str, source: list[str]) -> None:
    """The pages link to the repository's notebooks, so that they work there too."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def link_to_public_name(app: Any, env: Any, node: Any, content: Any) -> Any:
    """Resolve a name that is given bare, or by the module that defines it, to its public page."""
    if node.get("refdomain") != "py":
        return None
    name, domain = node["reftarget"], env.get_domain("py")
    name = name.rpartition(".")[2] if name.startswith("rocotorch.") else name
    if not re.fullmatch(r"[A-Z]\w+|deconvolve|pretrained|evaluate", name):
        return None
    for module in (
        "rocotorch",
        "rocotorch.nn",
        "rocotorch.train",
        "rocotorch.io",
        "rocotorch.core",
    ):
        if name in importlib.import_module(module).__all__:
            target = f"{module}.{name}"
            return domain.resolve_xref(
                env, node["refdoc"], app.builder, "obj", target, node, content
            )
    return None


def setup(app: Any) -> None:
    copy_notebooks()
    app.connect("source-read", link_to_copies)
    app.connect("missing-reference", link_to_public_name)
