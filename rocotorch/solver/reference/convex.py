"""`method="convex"`: the relaxation that the paper starts from, solved by ADMM.

    minimise ‖Z‖* + λ₁‖Z‖₂,₁ + (λ₂/2)‖y − A Z‖²

The nuclear norm stands in for the rank-one constraint. The answer is Z's top singular pair.
"""

import math

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.convolution import blur
from rocotorch.core.operators import Geometry, collapse, spread
from rocotorch.core.proximal import Factors, leading_kernel, shrinkage, unit
from rocotorch.noise.level import typical_peak
from rocotorch.solver.options import Options
from rocotorch.solver.reference.paper import ITERATIONS, PAPER_RHO
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.workers import WorkerPool

# The paper gives no weights. These are for data whose typical peak is one. On its spike trials, the
# kernel's error hardly changes over a thirtyfold range of either.
_L21_WEIGHT, _DATA_WEIGHT = 0.3, 30.0


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory of the eight lifted matrices that an iteration holds."""
    return 8 * 8 * shape[0] * math.prod(options.geometry.grid(shape[1:])) * options.geometry.taps


def solve(task: Task) -> Solution:
    """Solve one `(C, *space)` problem."""
    y, _, options, pool = task[:4]
    geometry, data = options.geometry, torch.from_numpy(y).double()[None]
    observed, scale = ~data.isnan(), float(typical_peak(data.nan_to_num()))
    noise = 0.0 if options.noise == "auto" else options.noise
    weight = min(_DATA_WEIGHT, scale / noise) if noise else _DATA_WEIGHT
    z, iterations, converged = _minimum(data.nan_to_num() / scale, observed, weight, options, pool)
    signal, kernel = _factors(z, y.shape, geometry, options)
    return Solution(
        signal=scale * signal.numpy(),
        kernel=kernel.numpy(),
        reconstruction=scale * blur(signal, kernel, geometry).numpy(),
        baseline=np.zeros(y.shape),
        noise=noise,
        iterations=iterations,
        converged=converged,
    )


def _minimum(
    y: Tensor, observed: Tensor, weight: float, options: Options, pool: WorkerPool
) -> tuple[Tensor, int, bool]:
    """Z, the iterations that it took, and whether it converged. P and Q are its two copies."""
    geometry, rho, most = options.geometry, options.rho or PAPER_RHO, options.max_iter or ITERATIONS
    z = sparse_dual = rank_dual = spread(0 * y, geometry)
    for done in range(1, most + 1):
        shifted = z + sparse_dual
        p = shifted * shrinkage(
            shifted.square().sum(1, keepdim=True), y.new_tensor(_L21_WEIGHT / rho)
        )
        q = _singular_values_shrunk(z + rank_dual, 1 / rho)
        mean = (p - sparse_dual + q - rank_dual) / 2
        misfit = observed * (y - collapse(mean, geometry, y.shape[2:]))
        before, z = z, mean + spread(misfit, geometry) / (geometry.taps + 2 * rho / weight)
        sparse_dual, rank_dual = sparse_dual + z - p, rank_dual + z - q
        pool.check()
        pool.advance(1 / most)
        # First-order methods reach a few digits, so `tol` bounds the squared relative change.
        if (
            z - before
        ).square().sum() < options.tol * 1e-3 * z.square().sum() + 1e-300 * options.tol:
            return z, done, True
    return z, most, False


def _singular_values_shrunk(lifted: Tensor, threshold: float) -> Tensor:
    """The proximal map of the nuclear norm, through the small Gram matrix."""
    energies, vectors = torch.linalg.eigh(lifted @ lifted.mT)
    factor = shrinkage(energies, energies.new_tensor(threshold))
    return (vectors * factor[:, None]) @ (vectors.mT @ lifted)


def _factors(z: Tensor, shape: tuple[int, ...], geometry: Geometry, options: Options) -> Factors:
    """The top singular pair, clipped to the sign constraints under the sign that loses less."""
    kernel = leading_kernel(z)
    constrained = kernel if options.nonnegative_kernel else kernel @ z[0]
    kernel = kernel * (1 if (constrained * constrained.abs()).sum() >= 0 else -1)
    kernel = unit(kernel, torch.ones_like(kernel), options.nonnegative_kernel)
    signal = (kernel @ z[0]).view(shape[0], *geometry.grid(shape[1:]))
    return Factors(
        signal.relu() if options.nonnegative else signal, kernel.view(geometry.kernel_size)
    )
