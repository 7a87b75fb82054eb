"""ROCO as `torch.nn` modules.

The unrolled `layers` read their `options`, and assemble the parts of `rocotorch.unrolled` and of an
application. `deconvolve` wraps the classic solver, through the operators in `ops`. `weights` saves
and loads them all, `export` writes ONNX, and `shipped` has the trained networks.
"""

from rocotorch.applications.events.pursuit_step import PursuitStep
from rocotorch.applications.events.sparse_step import SparseStep
from rocotorch.applications.photo.edge_step import EdgeStep
from rocotorch.applications.photo.factor_prior import FactorPrior
from rocotorch.applications.text.digit_prior import DigitPrior
from rocotorch.applications.text.ink_step import InkStep
from rocotorch.applications.text.ink_threshold import InkThreshold
from rocotorch.applications.text.print_prior import PrintPrior
from rocotorch.applications.text.print_step import PrintStep
from rocotorch.legacy.conv_prior import ConvPrior
from rocotorch.legacy.initializers import CommonFactor, EdgeKernel, KernelNet
from rocotorch.nn.deconvolve import Deconvolve
from rocotorch.nn.export import to_onnx
from rocotorch.nn.layers import ROCO, ADMMLayer, UnrolledROCO
from rocotorch.nn.shipped import pretrained
from rocotorch.nn.weights import load, save
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Prior, Step
from rocotorch.unrolled.priors.residual import ResidualDenoiser
from rocotorch.unrolled.priors.threshold import FirmThreshold
from rocotorch.unrolled.steps.lifted import LiftedStep
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep
from rocotorch.unrolled.steps.tangent import TangentStep

__all__ = [
    "ROCO",
    "ADMMLayer",
    "CommonFactor",
    "ConvPrior",
    "Deconvolve",
    "DigitPrior",
    "EdgeKernel",
    "EdgeStep",
    "FactorPrior",
    "FirmThreshold",
    "InkStep",
    "InkThreshold",
    "Iterate",
    "KernelNet",
    "LiftedStep",
    "PreconditionedStep",
    "PrintPrior",
    "PrintStep",
    "Prior",
    "PursuitStep",
    "ResidualDenoiser",
    "SparseStep",
    "Step",
    "TangentStep",
    "UnrolledROCO",
    "load",
    "pretrained",
    "save",
    "to_onnx",
]
