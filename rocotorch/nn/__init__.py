"""ROCO as `torch.nn` modules.

`Deconvolve` wraps the whole solver, through `ops`. `ROCO` and `UnrolledROCO` (`layers`) are stacks:
`base` prepares their input and calls one `ADMMLayer` after another. A layer takes the paper's step
from `rocotorch.iteration`, or the one in `tangent`, and then applies its learned prior (`priors`,
`factor_prior`). `initializers` guess the first kernel, and `weights` saves and loads them all.
"""

from rocotorch.nn.admm_layer import ADMMLayer
from rocotorch.nn.base import Iterate
from rocotorch.nn.deconvolve import Deconvolve
from rocotorch.nn.factor_prior import FactorPrior
from rocotorch.nn.initializers import CommonFactor, EdgeKernel, KernelNet
from rocotorch.nn.layers import ROCO, UnrolledROCO
from rocotorch.nn.priors import ConvPrior
from rocotorch.nn.weights import load, pretrained, save

__all__ = [
    "ROCO",
    "ADMMLayer",
    "CommonFactor",
    "ConvPrior",
    "Deconvolve",
    "EdgeKernel",
    "FactorPrior",
    "Iterate",
    "KernelNet",
    "UnrolledROCO",
    "load",
    "pretrained",
    "save",
]
