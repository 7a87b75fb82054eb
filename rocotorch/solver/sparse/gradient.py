"""The derivative of the sparse solver's answer, by the implicit function theorem.

With the support held, the answer θ = (x, h, baseline) is a stationary point of ½‖y − f(θ)‖²_W.
So dθ = H⁻¹ Jᵀ W dy, where J is the Jacobian of f and H is the Hessian, bordered by the rule that
pins the kernel's scale. One solve with H gives the backward pass, however the answer was found.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution
from rocotorch.solver.sparse import background

_REGULARISATION = 1e-10  # of each diagonal entry: for unknowns that the data leaves undecided


def backward(
    y: np.ndarray, solution: Solution, options: Options, cotangents: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients by `(C, *space)` data, and by the kernel if that was held.

    `cotangents` are the gradients by the solution's signal, kernel, reconstruction and baseline.
    """
    by_signal, by_kernel, by_fit, by_baseline = (part.ravel() for part in cotangents)
    unit = float(np.abs(solution.signal).max()) or 1.0  # keeps squares in range
    support, kernel = np.flatnonzero(solution.signal), solution.kernel.ravel()
    atoms, taps = len(support), len(kernel)
    weight = np.isfinite(y).ravel() * np.ravel(1.0 if solution.weight is None else solution.weight)
    residual = weight * np.nan_to_num(y - solution.reconstruction).ravel() / unit

    atom, tap, sample = _reach(support, solution.signal.shape, y.shape, options)
    heights = solution.signal.ravel()[support] / unit
    basis = sparse.csr_array((0, y.size))
    if options.baseline:
        basis = background.functions(options.baseline, y.shape, options.kernel_size)
    by_atom = sparse.csc_array((kernel[tap], (sample, atom)), (y.size, atoms))
    by_tap = sparse.csc_array((heights[atom], (sample, tap)), (y.size, taps))
    jacobian = sparse.hstack([by_atom, by_tap, basis.T], format="csr")
    size = jacobian.shape[1]
    bilinear = sparse.csr_array((residual[sample], (atom, atoms + tap)), (size, size))
    hessian = jacobian.T @ jacobian.multiply(weight[:, None]) - bilinear - bilinear.T
    ridge = _REGULARISATION * (hessian.diagonal() + 1e-6)
    ridge[:atoms] += solution.ridge * (kernel @ kernel)
    hessian = sparse.csr_array(hessian + sparse.diags_array(ridge))

    pull = np.r_[by_signal[support], by_kernel / unit, basis @ by_baseline] + jacobian.T @ by_fit
    free, scale_rule = np.ones(size, bool), np.zeros(size)
    free[atoms : atoms + taps] = not solution.held_kernel and atoms > 0
    if options.nonnegative_kernel:
        free[atoms : atoms + taps] &= kernel > 0
    scale_rule[atoms : atoms + taps] = 1 if options.nonnegative_kernel else kernel
    system, rule = hessian[free][:, free], sparse.csr_array(scale_rule[None, free])
    if rule.nnz:
        system = sparse.block_array([[system, rule.T], [rule, None]])
    step = np.zeros(size)
    if free.any():
        solved = splu(sparse.csc_array(system)).solve(np.r_[pull[free], [0] * bool(rule.nnz)])
        step[free] = solved[: free.sum()]
    by_held_kernel = unit * (pull - hessian @ step)[atoms : atoms + taps]
    return (weight * (jacobian @ step)).reshape(y.shape), by_held_kernel.reshape(
        options.kernel_size
    )


def _reach(
    support: np.ndarray, grid: tuple[int, ...], shape: tuple[int, ...], options: Options
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every (atom, tap) that lands in the data, and the flat index of its sample."""
    geometry = options.geometry
    sizes = np.array(geometry.kernel_size)
    corner = geometry.lag_zero if geometry.circular else sizes - 1
    lags = np.indices(geometry.kernel_size).reshape(len(sizes), -1).T - corner
    channel, *position = np.unravel_index(support, grid)
    places = np.transpose(position)[:, None] + lags
    places = places % shape[1:] if geometry.circular else places
    atom, tap = np.nonzero(((places >= 0) & (places < shape[1:])).all(2))
    return atom, tap, np.ravel_multi_index((channel[atom], *places[atom, tap].T), shape)
