"""Least squares on an answer's support: the last refit, and the answer's derivative.

With the support held, the answer θ = (x, h, baseline) is a stationary point of ½‖y − f(θ)‖²_W.
So dθ = H⁻¹ Jᵀ W dy, where J is the Jacobian of f and H is the Hessian, bordered by the rule that
pins each kernel's scale. One solve with H gives the backward pass, however the answer was found.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rocotorch.core import splines
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution

# Fraction of each diagonal entry: for unknowns that the data leaves undecided.
_REGULARISATION = 1e-10
# Fraction of a kernel's energy: an atom barely in view must not grow to fit the noise.
_EDGE_RIDGE = 1e-3
_NEWTON_STEPS, _LAST_NEWTON_STEP = 3, 1e-2  # each squares the error, so one this short is the last


class _Linearised:
    """The fit's Jacobian by the non-zero samples of x, the taps, and the baseline's weights."""

    def __init__(self, y: np.ndarray, solution: Solution, options: Options) -> None:
        self.solution, self.options = solution, options
        self.unit = float(np.abs(solution.signal).max()) or 1.0  # keeps squares in range
        self.support, kernel = np.flatnonzero(solution.signal), solution.kernel.ravel()
        self.count = len(solution.kernel) if options.has_bank else 1
        atoms = len(self.support)
        self.taps = slice(atoms, atoms + len(kernel))
        given = 1.0 if solution.weight is None else solution.weight
        self.weight = np.isfinite(y).ravel() * np.ravel(given)
        self.atom, self.tap, self.sample = _reach(
            self.support, solution.signal.shape, y.shape, options
        )
        heights = solution.signal.ravel()[self.support] / self.unit
        self.basis = sparse.csr_array((0, y.size))
        if options.baseline:
            self.basis = splines.basis(options.baseline, y.shape, options.kernel_size)
        self.by_atom = sparse.csc_array(
            (kernel[self.tap], (self.sample, self.atom)), (y.size, atoms)
        )
        by_tap = sparse.csc_array(
            (heights[self.atom], (self.sample, self.tap)), (y.size, len(kernel))
        )
        self.jacobian = sparse.hstack([self.by_atom, by_tap, self.basis.T], format="csr")
        self.light = self.unit * (self.by_atom @ heights)

    def curvature(self) -> sparse.csr_array:
        """JᵀWJ, with the ridge that the answer was found with."""
        kernel = self.solution.kernel.ravel()
        normal = self.jacobian.T @ self.jacobian.multiply(self.weight[:, None])
        ridge = _REGULARISATION * (normal.diagonal() + 1e-6)
        ridge[: self.taps.start] += self.solution.ridge * (kernel @ kernel)
        if self.options.has_bank:
            in_view = normal.diagonal()[: self.taps.start]
            ridge[: self.taps.start] += np.maximum(
                _EDGE_RIDGE * in_view.max(initial=0) - in_view, 0
            )
        return sparse.csr_array(normal + sparse.diags_array(ridge))

    def solve(self, hessian: sparse.csr_array, pull: np.ndarray) -> np.ndarray:
        """The step in the free unknowns, which keeps each kernel's scale."""
        kernels, size = self.solution.kernel.reshape(self.count, -1), len(pull)
        used = np.bincount(self.tap // kernels.shape[1], minlength=self.count) > 0
        moving = np.broadcast_to(used[:, None] & (not self.solution.held_kernel), kernels.shape)
        if self.options.nonnegative_kernel:
            moving = moving & (kernels > 1e-9 * kernels.max())
        free, rules = np.ones(size, bool), np.zeros((self.count, size))
        free[self.taps] = moving.ravel()
        scales = moving * (1 if self.options.nonnegative_kernel else kernels)
        rules[:, self.taps] = sparse.block_diag(scales[:, None]).toarray()
        system, rule = hessian[free][:, free], sparse.csr_array(rules[rules.any(1)][:, free])
        if rule.nnz:
            system = sparse.block_array([[system, rule.T], [rule, None]])
        step = np.zeros(size)
        if free.any():
            solved = splu(sparse.csc_array(system)).solve(
                np.r_[pull[free], np.zeros(rule.shape[0])]
            )
            step[free] = solved[: free.sum()]
        return step


def refitted(y: np.ndarray, solution: Solution, options: Options) -> Solution:
    """The answer with its values refitted by least squares. Its atoms stay where they are."""
    baseline, data = np.zeros(y.size), np.nan_to_num(y).ravel()
    for _ in range(_NEWTON_STEPS):
        model = _Linearised(y, solution, options)
        residual = model.weight * (data - model.light - baseline) / model.unit
        step = model.solve(model.curvature(), model.jacobian.T @ residual)
        signal, kernel = (
            solution.signal.copy(),
            solution.kernel + step[model.taps].reshape(solution.kernel.shape),
        )
        signal.flat[model.support] += model.unit * step[: model.taps.start]
        baseline = baseline + model.unit * (model.basis.T @ step[model.taps.stop :])
        solution = solution._replace(
            signal=signal.clip(0) if options.nonnegative else signal,
            kernel=kernel.clip(0) if options.nonnegative_kernel else kernel,
        )
        if np.abs(step[model.taps]).max() < _LAST_NEWTON_STEP * np.abs(kernel).max():
            break
    fit = _Linearised(y, solution, options).light + baseline
    spare = max(model.weight.sum() - len(model.support), 1)
    return solution._replace(
        reconstruction=fit.reshape(y.shape),
        baseline=baseline.reshape(y.shape),
        noise=math.sqrt(model.weight @ np.square(data - fit) / spare),
    )


def backward(
    y: np.ndarray, solution: Solution, options: Options, cotangents: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients by `(C, *space)` data, and by the kernel if that was held.

    `cotangents` are the gradients by the solution's signal, kernel, reconstruction and baseline.
    """
    by_signal, by_kernel, by_fit, by_baseline = (part.ravel() for part in cotangents)
    model = _Linearised(y, solution, options)
    jacobian, size = model.jacobian, model.jacobian.shape[1]
    residual = model.weight * np.nan_to_num(y - solution.reconstruction).ravel() / model.unit
    places = model.atom, model.taps.start + model.tap
    bilinear = sparse.csr_array((residual[model.sample], places), (size, size))
    hessian = sparse.csr_array(model.curvature() - bilinear - bilinear.T)
    pull = np.r_[by_signal[model.support], by_kernel / model.unit, model.basis @ by_baseline]
    pull += jacobian.T @ by_fit
    step = model.solve(hessian, pull)
    by_held_kernel = model.unit * (pull - hessian @ step)[model.taps]
    by_data = model.weight * (jacobian @ step)
    return by_data.reshape(y.shape), by_held_kernel.reshape(solution.kernel.shape)


def _reach(
    support: np.ndarray, grid: tuple[int, ...], shape: tuple[int, ...], options: Options
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every (atom, tap) that lands in the data, and the flat index of its sample."""
    geometry = options.geometry
    sizes = np.array(geometry.kernel_size)
    corner = geometry.lag_zero if geometry.circular else sizes - 1
    lags = np.indices(geometry.kernel_size).reshape(len(sizes), -1).T - corner
    row, *position = np.unravel_index(support, grid)
    places = np.transpose(position)[:, None] + lags
    places = places % shape[1:] if geometry.circular else places
    atom, tap = np.nonzero(((places >= 0) & (places < shape[1:])).all(2))
    sample, samples = (
        np.ravel_multi_index(tuple(places[atom, tap].T), shape[1:]),
        math.prod(shape[1:]),
    )
    if not options.has_bank:  # each row of x belongs to one channel
        return atom, tap, row[atom] * samples + sample
    sensor = np.arange(shape[0])[:, None]  # each row of x belongs to one kernel, and reaches all
    tap = (row[atom] * shape[0] + sensor) * geometry.taps + tap
    return np.tile(atom, shape[0]), tap.ravel(), (sensor * samples + sample).ravel()
