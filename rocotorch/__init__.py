"""Blind deconvolution for PyTorch: from y = x ∗ h alone, a sparse x and a short kernel h.

Names are imported on first use, so that the command starts without waiting for PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rocotorch import data, io, metrics, nn
    from rocotorch.applications.deconvolve import deconvolve
    from rocotorch.core.convolution import convolve
    from rocotorch.nn import (
        ROCO,
        ADMMLayer,
        CommonFactor,
        ConvPrior,
        Deconvolve,
        EdgeKernel,
        FactorPrior,
        KernelNet,
        UnrolledROCO,
        load,
        pretrained,
        save,
    )
    from rocotorch.results.figures import plot
    from rocotorch.results.history import plot_history
    from rocotorch.results.layers_figure import plot_layers
    from rocotorch.results.result import Result
    from rocotorch.results.status import ConvergenceWarning, FitWarning, Status
    from rocotorch.train.evaluation import evaluate

__version__ = "0.5.0"
__all__ = [
    "ROCO",
    "ADMMLayer",
    "CommonFactor",
    "ConvPrior",
    "ConvergenceWarning",
    "Deconvolve",
    "EdgeKernel",
    "FactorPrior",
    "FitWarning",
    "KernelNet",
    "Result",
    "Status",
    "UnrolledROCO",
    "convolve",
    "data",
    "deconvolve",
    "evaluate",
    "io",
    "load",
    "metrics",
    "nn",
    "plot",
    "plot_history",
    "plot_layers",
    "pretrained",
    "save",
]
_MODULES = ("data", "io", "metrics", "nn")
_HOMES = {  # of the names that are not in `nn`
    "convolve": "core.convolution",
    "deconvolve": "applications.deconvolve",
    "evaluate": "train.evaluation",
    "Result": "results.result",
    "plot": "results.figures",
    "plot_layers": "results.layers_figure",
    "plot_history": "results.history",
    **dict.fromkeys(("ConvergenceWarning", "FitWarning", "Status"), "results.status"),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"rocotorch.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'rocotorch' has no attribute {name!r}")
    found = getattr(importlib.import_module(f"rocotorch.{_HOMES.get(name, 'nn')}"), name)
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
