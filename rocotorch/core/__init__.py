"""The paper's method in PyTorch: batched, differentiable, on any device, in 1, 2 or 3 dimensions.

`printed` is the iteration as the paper prints it. `iteration` is the same in less memory, built
from the lifted convolution of `operators`, the proximal steps of `proximal` and the storage of
`lifted`. `preconditioned` weights the ADMM penalty, so that a few iterations suffice. `tangent` and
`bank` solve for the two factors directly, for one kernel and for several.

The other modules serve these. `convolution` is the forward model, and `fourier` filters by FFT, or
`small_fourier` by matrices. `window` positions a kernel in its window, and `taps` resizes and
cleans a non-negative one. `common_factor` finds a kernel algebraically. `edges` is the
sparse-gradient prior.
"""

from rocotorch.core.convolution import blur
from rocotorch.core.fourier import Fourier
from rocotorch.core.iteration import Formulation, Observation, State, start, step
from rocotorch.core.operators import Geometry, collapse, crop, extend, outer, spread
from rocotorch.core.proximal import Factors, firm, leading_kernel, per_sample, shrinkage

__all__ = [
    "Factors",
    "Formulation",
    "Fourier",
    "Geometry",
    "Observation",
    "State",
    "blur",
    "collapse",
    "crop",
    "extend",
    "firm",
    "leading_kernel",
    "outer",
    "per_sample",
    "shrinkage",
    "spread",
    "start",
    "step",
]
