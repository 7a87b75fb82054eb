"""The paper's method in PyTorch: batched, differentiable, on any device, in 1, 2 or 3 dimensions.

`operators` lifts convolution to a linear operator, and `proximal` has the shrinkage and the
rank-one projection. `iteration` joins them into one ADMM step on the matrices that `lifted` stores.
`tangent` and `bank` solve for the two factors directly, for one kernel and for several, with
`conjugate_gradients`.

The rest serves them all. `convolution` is the forward model, and `fourier` filters by FFT. `window`
places a kernel in its window, and `taps` resizes and cleans a non-negative one. `common_factor`
finds a kernel by algebra. `edges` is the prior for photographs.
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
