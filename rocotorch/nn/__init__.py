"""ROCO as `torch.nn` modules.

`ROCO` and `UnrolledROCO` (`layers`) are a `stack`: a start, some `ADMMLayer`s and a finish. A layer
takes one of the `steps` and applies its `priors`, and each of these maps an `Iterate` (`state`) to
the next. `starts` and `initializers` give the first kernels, and `verdict` judges the answer.
`Deconvolve` wraps the classic solver, through `ops`. `weights` saves and loads them all, and
`shipped` has the trained networks.
"""

from rocotorch.nn.admm_layer import ADMMLayer
from rocotorch.nn.deconvolve import Deconvolve
from rocotorch.nn.initializers import CommonFactor, EdgeKernel, KernelNet
from rocotorch.nn.layers import ROCO, UnrolledROCO
from rocotorch.nn.priors.convolutional import ConvPrior
from rocotorch.nn.priors.factor import FactorPrior
from rocotorch.nn.priors.threshold import FirmThreshold
from rocotorch.nn.shipped import pretrained
from rocotorch.nn.state import Iterate
from rocotorch.nn.steps.edges import EdgeStep
from rocotorch.nn.steps.lifted import LiftedStep
from rocotorch.nn.steps.pursuit import PursuitStep
from rocotorch.nn.steps.sparse import SparseStep
from rocotorch.nn.steps.tangent import TangentStep
from rocotorch.nn.weights import load, save

__all__ = [
    "ROCO",
    "ADMMLayer",
    "CommonFactor",
    "ConvPrior",
    "Deconvolve",
    "EdgeKernel",
    "EdgeStep",
    "FactorPrior",
    "FirmThreshold",
    "Iterate",
    "KernelNet",
    "LiftedStep",
    "PursuitStep",
    "SparseStep",
    "TangentStep",
    "UnrolledROCO",
    "load",
    "pretrained",
    "save",
]
