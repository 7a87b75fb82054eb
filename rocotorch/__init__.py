"""Blind deconvolution for PyTorch: from y = x ∗ h alone, a sparse x and a short kernel h."""

from rocotorch import data, metrics
from rocotorch.arrays import convolve
from rocotorch.figures import plot
from rocotorch.nn import (
    ROCO,
    ADMMLayer,
    CommonFactor,
    ConvPrior,
    FactorPrior,
    KernelNet,
    UnrolledROCO,
    load,
    pretrained,
    save,
)
from rocotorch.result import ConvergenceWarning, FitWarning, Result
from rocotorch.solver.api import deconvolve

__version__ = "0.1.0"
__all__ = [
    "ROCO",
    "ADMMLayer",
    "CommonFactor",
    "ConvPrior",
    "ConvergenceWarning",
    "FactorPrior",
    "FitWarning",
    "KernelNet",
    "Result",
    "UnrolledROCO",
    "convolve",
    "data",
    "deconvolve",
    "load",
    "metrics",
    "plot",
    "pretrained",
    "save",
]
