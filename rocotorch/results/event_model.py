"""A model of the data as copies of a kernel at fractional positions, fitted as in PSF photometry.

    y = Σᵢ aᵢ · h(t − pᵢ) + baseline + noise.

The kernel is interpolated by Lagrange polynomials. Each Gauss-Newton step updates all amplitudes,
positions and the baseline together, by one sparse solve. If the kernel is free, the step updates it
too, by conjugate gradients on the Schur complement. Data is `(C, S, *space)`, for channels and
sensors, and kernels are `(K, S, *size)`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial
from scipy.sparse.linalg import LinearOperator, cg, splu

from rocotorch.core.operators import Geometry
from rocotorch.results import events as grouping

_NODES = {1: 8, 2: 8, 3: 6}  # per axis; eight interpolate a Gaussian of σ = 1 to 0.3% of its peak
_KERNEL_CG_STEPS = 8  # for the kernel; the next Gauss-Newton step goes on from there
# Fraction of χ²; a smaller fall ends the steps, as does one below 1 for each event.
_CONVERGED = 0.02
_NEIGHBOURS = 5  # events whose covariance with an event enters its error bars
_TAIL_CURVATURE = 2  # times that of a Gaussian's peak, both relative to the height
# Fraction of each diagonal entry, for unknowns that the data leaves undetermined.
_DIAGONAL_DAMPING = 1e-6


class Events(NamedTuple):
    """One row for each event."""

    channel: np.ndarray
    kernel: np.ndarray
    position: np.ndarray  # (events, axes)
    amplitude: np.ndarray

    def take(self, rows: np.ndarray) -> "Events":
        """The events in these rows."""
        return Events(*(column[rows] for column in self))


class EventModel:
    """The model of one problem's data, which has NaN where a sample is not fitted.

    `geometry` is that of `kernels`, and `basis` has one row for each function of the baseline.
    """

    def __init__(
        self,
        data: np.ndarray,
        kernels: np.ndarray,
        geometry: Geometry,
        basis: sparse.csr_array,
        noise: float,
    ) -> None:
        self.shape, self.geometry, self.basis = data.shape, geometry, basis
        self.kernels, self.noise = kernels, noise
        self.observed, self.data = np.isfinite(data).ravel(), np.nan_to_num(data).ravel()
        self.baseline, self._basis_columns = np.zeros(data.size), basis.T.tocsr()
        self._lookup, self._lags = _interpolation_table(geometry.kernel_size)

    def reweight(self, variance: np.ndarray) -> None:
        """Weight each sample by the inverse of its variance."""
        self.weight = self.observed / variance
        self._basis_normal = self.basis.multiply(self.weight).tocsr() @ self._basis_columns

    def place(self, events: Events) -> None:
        """Set the events, and compute the `fit` of their kernels and the `residual`."""
        self.events, geometry, space = events, self.geometry, self.shape[2:]
        whole = np.floor(events.position).astype(np.int64)
        self._patterns = _interpolation_weights(events.position - whole)
        index = (events.channel[:, None] * self.shape[1] + np.arange(self.shape[1]))[..., None]
        inside = np.ones((), bool)
        for axis, length in enumerate(space):
            at = whole[:, axis, None, None] + (self._lags[axis] - geometry.lag_zero[axis])
            inside = inside & (geometry.circular | ((at >= 0) & (at < length)))
            index = index * length + at % length
        self._index, self._inside = index, inside  # (events, S, window): the samples under each
        self._profiles = self._interpolated(self._patterns[0], self.kernels)
        self.fit = self._summed(events.amplitude[:, None, None] * self._profiles)
        self.residual = self.observed * (self.data - self.fit - self.baseline)

    def refine(self, steps: int, free_kernel: bool, reach: np.ndarray) -> None:
        """Take up to this many Gauss-Newton steps. None moves an event by more than `reach`."""
        for _ in range(steps):
            jacobian, self._normal = self._normal_matrix(reach)
            solve = _factorised(self._normal)
            before, change = self.weight @ self.residual**2, np.zeros_like(self.kernels)
            remainder = self.residual
            if free_kernel:
                change = self._kernel_step(jacobian, solve)
                remainder = remainder - self._by_kernel(change)
            step = solve(jacobian @ (self.weight * remainder))
            events, kernels, baseline = self.events, self.kernels, self.baseline
            moves = step[: events.amplitude.size + events.position.size].reshape(
                -1, len(events.kernel)
            )
            for length in (1, 0.25, 0):  # a backtracking line search
                self.kernels = kernels + length * change
                self.baseline = baseline + length * (self.basis.T @ step[moves.size :])
                position = events.position + length * moves[1:].T.clip(-reach, reach)
                self.place(
                    events._replace(
                        position=position, amplitude=events.amplitude + length * moves[0]
                    )
                )
                if (
                    fall := before - self.weight @ self.residual**2
                ) > -self.kernels.size * free_kernel * length:
                    break
            if fall < max(len(events.kernel), _CONVERGED * before):
                break

    def errors(self) -> np.ndarray:
        """`(events, 1 + axes)`: the standard errors of amplitude and position, after `refine`."""
        events, count = self.events, len(self.events.kernel)
        normal, unknowns = self._normal, 1 + self.geometry.ndim
        places = np.c_[events.channel * sum(self.shape), events.position]
        near = spatial.KDTree(places).query(places, range(1, min(_NEIGHBOURS, count) + 1))[1]
        own = near == np.arange(count)[:, None]
        near = np.take_along_axis(near, np.argsort(~own, 1, kind="stable"), 1)  # itself first
        rows = (near[..., None] + count * np.arange(unknowns)).reshape(count, -1)
        size = rows.shape[1]
        blocks = normal[rows.repeat(size, 1).ravel(), np.tile(rows, size).ravel()]
        covariance = np.linalg.inv(np.asarray(blocks).reshape(count, size, size))
        return np.sqrt(np.abs(covariance.diagonal(0, 1, 2)[:, :unknowns]))

    def local_misfit(self, variance: np.ndarray) -> np.ndarray:
        """The mean of χ² under each event, weighted toward its peak. It is one for pure noise."""
        weight = self._profiles**2 * self.observed[self._index]
        squares = (self.residual**2 / variance)[self._index]
        return (weight * squares).sum((1, 2)) / np.maximum(weight.sum((1, 2)), 1e-300)

    def _interpolated(self, patterns: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        """`(events, S, window)`: each event's kernel under its interpolation weights."""
        profiles = np.empty(self._index.shape)
        for k, taps in enumerate(kernels):
            shifted = np.pad(taps.reshape(len(taps), -1), [(0, 0), (0, 1)])[:, self._lookup]
            own = self.events.kernel == k
            profiles[own] = (patterns[own] @ shifted).swapaxes(0, 1)
        return profiles * self._inside

    def _summed(self, profiles: np.ndarray) -> np.ndarray:
        return np.bincount(self._index.ravel(), profiles.ravel(), self.data.size)

    def _by_kernel(self, kernels: np.ndarray) -> np.ndarray:
        """The fit under other kernels, which is linear in them."""
        patterns = self.events.amplitude[:, None] * self._patterns[0]
        return self._summed(self._interpolated(patterns, kernels))

    def _to_kernel(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """The adjoint of `_by_kernel`; or with `power=2`, of its squared entries."""
        patterns = (self.events.amplitude[:, None] * self._patterns[0]) ** power
        windows, taps = values[self._index] * self._inside, self.geometry.taps
        total = np.empty((*self.kernels.shape[:2], taps))
        for k, sensor in np.ndindex(total.shape[:2]):
            own = self.events.kernel == k
            products = patterns[own].T @ windows[own, sensor]
            total[k, sensor] = np.bincount(self._lookup.ravel(), products.ravel(), taps + 1)[:taps]
        return total.ravel()

    def _normal_matrix(self, reach: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The transposed Jacobian by amplitudes, positions and the baseline; and JᵀWJ."""
        amplitude, count = self.events.amplitude[:, None], len(self.events.kernel)
        derivatives = [self._interpolated(amplitude * p, self.kernels) for p in self._patterns[1:]]
        values, rows = np.ravel([self._profiles, *derivatives]), count * len(self._patterns)
        starts = np.arange(rows + 1) * self._index[0].size
        columns = np.tile(self._index.ravel(), len(self._patterns))
        by_events = sparse.csr_array((values, columns, starts), (rows, self.data.size))
        weighted = sparse.csr_array(
            (values * self.weight[columns], columns, starts), by_events.shape
        )
        cross = weighted @ self._basis_columns
        normal = sparse.block_array(
            [[weighted @ by_events.T, cross], [cross.T, self._basis_normal]]
        )
        jacobian = sparse.vstack([by_events, self.basis], format="csr")
        diagonal = normal.diagonal()
        ridge = _DIAGONAL_DAMPING * diagonal + 1e-12 * self.weight.max()
        ridge[count:rows] += np.repeat(reach**-2.0, count)  # a faint event stays where it was found
        return jacobian, sparse.csr_array(normal + sparse.diags_array(ridge))

    def _kernel_step(
        self, jacobian: sparse.csr_array, solve: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """The change of the kernels, given that all else is then refitted."""
        shape, size = self.kernels.shape, self.kernels.size
        curvature = self._to_kernel(self.weight, power=2)
        penalty = _roughness_penalty(self.kernels, curvature.reshape(shape))

        def gradient(values: np.ndarray) -> np.ndarray:
            unexplained = values - jacobian.T @ solve(jacobian @ (self.weight * values))
            return self._to_kernel(self.weight * unexplained)

        def product(change: np.ndarray) -> np.ndarray:
            own = penalty @ change + _DIAGONAL_DAMPING * curvature * change
            return gradient(self._by_kernel(change.reshape(shape))) + own

        diagonal = sparse.diags_array(curvature + _DIAGONAL_DAMPING * curvature.max() + 1e-300)
        # In 3D, factorising the penalty would take longer than the steps that it saves.
        near = penalty if self.geometry.ndim < 3 else sparse.diags_array(penalty.diagonal())
        change, _ = cg(
            LinearOperator((size, size), product, dtype=float),
            gradient(self.residual) - penalty @ self.kernels.ravel(),
            M=LinearOperator((size, size), _factorised(diagonal + near), dtype=float),
            maxiter=_KERNEL_CG_STEPS,
        )
        return change.reshape(shape)


def _factorised(matrix: sparse.csr_array) -> Callable[..., np.ndarray]:
    """The solver of a symmetric positive definite system."""
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return splu(sparse.csc_array(matrix), **options, options={"SymmetricMode": True}).solve


def _roughness_penalty(kernels: np.ndarray, curvature: np.ndarray) -> sparse.csr_array:
    """A prior that smooths a kernel's faint tails, where its taps would otherwise fit the noise.

    Each second difference is expected to be in proportion to the taps around it.
    """
    total = sparse.csr_array((kernels.size, kernels.size))
    widths = grouping.widths(kernels.reshape(-1, *kernels.shape[2:]))
    box = 1, 1, *[5] * (kernels.ndim - 2)
    floor = 0.01 / np.maximum(curvature, 1e-6 * curvature.max() + 1e-300)
    envelope = ndimage.maximum_filter(kernels**2, box) + floor
    for axis, length in enumerate(kernels.shape[2:], 2):
        if length > 2:
            factors = [sparse.eye_array(n) for n in kernels.shape]
            factors[axis] = sparse.diags_array(
                [1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(length - 2, length)
            )
            difference = functools.reduce(sparse.kron, factors).tocsr()
            variance = (
                ((_TAIL_CURVATURE / widths[axis - 2] ** 2) ** 2 * envelope)
                .take(range(1, length - 1), axis)
                .ravel()
            )
            total = total + difference.T @ sparse.diags_array(1 / variance) @ difference
    return sparse.csr_array(total)


@functools.lru_cache(4)
def _interpolation_table(sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """`(nodes, window)`: the tap that each node puts on each sample; and `(axes, window)` lags.

    An event's window is one sample longer than the kernel. An index past the last tap means zero.
    """
    nodes = _NODES[len(sizes)]
    lags = np.indices([size + 1 for size in sizes]).reshape(len(sizes), -1)
    offsets = np.indices([nodes] * len(sizes)).reshape(len(sizes), -1, 1) - (nodes // 2 - 1)
    taps = lags[:, None] - offsets
    inside = ((taps >= 0) & (taps < np.reshape(sizes, (-1, 1, 1)))).all(0)
    return np.where(
        inside, np.ravel_multi_index(tuple(taps), sizes, "clip"), math.prod(sizes)
    ), lags


def _interpolation_weights(fractions: np.ndarray) -> list[np.ndarray]:
    """`(events, nodes)` weights that delay a kernel by these fractions; then their derivatives."""
    count, ndim = fractions.shape
    nodes = np.arange(_NODES[ndim]) - (_NODES[ndim] // 2 - 1.0)
    coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
    polynomials = coefficients, np.polynomial.polynomial.polyder(coefficients)
    values, derivatives = (
        np.polynomial.polynomial.polyval(fractions.T, each).transpose(1, 2, 0)
        for each in polynomials
    )
    patterns = []
    for differentiated in range(-1, ndim):
        pattern = np.ones((count, 1))
        for axis in range(ndim):
            factor = (derivatives if axis == differentiated else values)[axis]
            pattern = (pattern[:, :, None] * factor[:, None]).reshape(count, -1)
        patterns.append(pattern)
    return patterns
