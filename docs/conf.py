"""Builds the manual: `sphinx-build docs docs/_build`."""

import base64
import json
from pathlib import Path

project = "rocotorch"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their output
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # they would bury the long signatures, and the text gives each type
autodoc_inherit_docstrings = False
napoleon_custom_sections = ["Shape"]
napoleon_use_ivar = True
html_title = "rocotorch"


def write_thumbnails(folder: Path) -> None:
    """Each notebook's last picture, for the gallery."""
    (folder / "thumbnails").mkdir(exist_ok=True)
    for path in (folder / "notebooks").glob("*.ipynb"):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        picture = [data["image/png"] for data in shown if "image/png" in data][-1]
        (folder / "thumbnails" / f"{path.stem}.png").write_bytes(base64.b64decode(picture))


write_thumbnails(Path(__file__).parent)
