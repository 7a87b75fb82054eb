"""The table from a preset's name to its application. The layers and `deconvolve` both read it.

It imports an application's code only when that is used, and never imports PyTorch itself.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from rocotorch.applications import events, photo, text
from rocotorch.common import checks
from rocotorch.common.choices import DEFAULT_STARTS

if TYPE_CHECKING:
    from rocotorch.solver.route import Route
    from rocotorch.unrolled.settings import Settings

ALL_PRESETS = events.PRESETS | photo.PRESETS | text.PRESETS
SOLVER_PRESETS = {
    name: each.solver for name, each in ALL_PRESETS.items() if each.solver is not None
}
LAYER_PRESETS = {name: each.layers for name, each in ALL_PRESETS.items() if each.layers is not None}


def solver_options(preset: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """The options of `deconvolve`: the preset's, overridden by those `given`."""
    checks.choice("preset", preset, (None, *SOLVER_PRESETS))
    return SOLVER_PRESETS.get(preset or "", {}) | given


def layer_options(given: dict[str, Any]) -> dict[str, Any]:
    """The options of a layer: its preset's, overridden by those `given`."""
    checks.choice("preset", given.get("preset"), (None, *LAYER_PRESETS))
    several = {"method": "tangent", "starts": DEFAULT_STARTS} if "n_kernels" in given else {}
    return several | LAYER_PRESETS.get(given.get("preset", ""), {}) | given


def default_axes(preset: str | None) -> int:
    """How many axes are deconvolved when no kernel_size is given."""
    return ALL_PRESETS[preset].axes if isinstance(preset, str) and preset in ALL_PRESETS else 1


def picture_route(prior: str) -> "Route":
    """The route of a prior for pictures. Unlike the table of all routes, it needs no Numba."""
    application = {"edges": photo, "ink": text}[prior]
    return importlib.import_module(f"{application.__name__}.route").ROUTE


def architecture(settings: "Settings") -> ModuleType:
    """The module whose `plan` and `defaults` build a layer with these settings."""
    name = "rocotorch.unrolled.assembly"
    if settings.preset and ALL_PRESETS[settings.preset].architecture:
        name = ALL_PRESETS[settings.preset].architecture
    elif settings.grey:
        name = f"{photo.__name__}.layers"
    elif settings.starts:
        name = f"{events.__name__}.layers"
    return importlib.import_module(name)
