"""First guesses at the kernel."""

import itertools

import numpy as np

from rocotorch.operators import Geometry
from rocotorch.solver.sparse.problem import Problem

_ZERO = 8  # roundings
_MOST_STRETCHES = 16
_LONGEST_STRETCH = 120  # beyond this degree, finding roots is slow and inexact


def impulse(geometry: Geometry) -> np.ndarray:
    """The kernel that changes nothing."""
    kernel = np.zeros(geometry.kernel_size)
    kernel[geometry.lag_zero] = 1
    return kernel


def allowed(kernel: np.ndarray, problem: Problem) -> np.ndarray:
    """The kernel within the sign constraint, and never all zero."""
    if problem.options.nonnegative_kernel:
        flip = not problem.options.nonnegative and np.sum(kernel * np.abs(kernel)) < 0
        kernel = np.maximum(-kernel if flip else kernel, 0)
    return kernel if kernel.any() else impulse(problem.geometry)


def drawn(problem: Problem, number: int) -> np.ndarray:
    """The `number`-th start: a window of the data around a strong sample, whole or tapered."""
    rng = np.random.default_rng([problem.options.seed, number])
    y, geometry = problem.single_flat.y, problem.geometry
    strength = np.square(y, dtype=np.float64).cumsum()
    peak = np.searchsorted(strength, rng.random() * strength[-1])
    sizes = np.array(geometry.kernel_size)
    anchor = np.maximum(geometry.lag_zero, sizes // 8)
    cells = peak + problem.layout.offsets - anchor @ problem.layout.strides
    kernel = y.take(cells, mode="wrap").astype(np.float64)
    if number % 2:  # suits a kernel that is shorter than its window
        taps = np.indices(geometry.kernel_size).reshape(geometry.ndim, -1).T
        kernel *= np.exp(-np.square((taps - anchor) / (0.25 * sizes)).sum(1))
    if number % 4 == 2:
        kernel += kernel.std() * rng.standard_normal(len(kernel))
    return allowed(kernel, problem)


def common_factor(problem: Problem) -> np.ndarray | None:
    """The kernel by algebra, if it lies along the last axis and y has stretches between zeros.

    Such a stretch is a whole convolution, so as a polynomial it is a multiple of h. The roots
    that all stretches share are h's.
    """
    taps = problem.geometry.taps
    stretches = _stretches(problem) if taps == problem.geometry.kernel_size[-1] else []
    if not stretches:
        return None
    factor, others = stretches[0], stretches[1:]
    if len(factor) > taps or others:
        roots = np.roots(factor)
        if others:
            misses = np.mean([_miss(stretch, roots) for stretch in others], axis=0)
        else:
            misses = _of_two_atoms(roots, len(factor) - taps)
        shared = np.argsort(misses)[: taps - 1]
        shared = shared[misses[shared] < np.sqrt(_ZERO * problem.rounding)]
        factor = factor[0] * np.atleast_1d(np.poly(roots[shared])).real
    return allowed(np.pad(factor, (0, taps - len(factor))), problem)


def _miss(polynomial: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """How far each is from being a root, as the share of the terms that does not cancel."""
    exponents = np.arange(len(polynomial))[::-1] - (len(polynomial) - 1) * (abs(roots) > 1)[:, None]
    terms = polynomial * roots[:, None] ** exponents
    return np.abs(terms.sum(1)) / np.abs(terms).sum(1)


def _of_two_atoms(roots: np.ndarray, gap: int) -> np.ndarray:
    """Mark the roots that would be x's if it were two atoms: they solve z^gap = c, for one c."""
    logs = np.log(roots.astype(complex)) * gap
    distances = np.abs(logs.real - logs.real[:, None]) + 1 - np.cos(logs.imag - logs.imag[:, None])
    tightest = np.sort(distances)[:, gap - 1].argmin()
    return np.isin(np.arange(len(roots)), np.argsort(distances[tightest])[:gap]).astype(float)


def _stretches(problem: Problem) -> list[np.ndarray]:
    """The shortest runs of known, non-zero samples that have a zero on each side, in order."""
    rows = np.where(problem.layout.data(problem.flat.seen) > 0, problem.y, np.nan)
    rows = rows.reshape(-1, length := rows.shape[-1])
    ends = np.full((len(rows), 1), np.nan)
    rows = np.hstack([rows, rows, ends] if problem.geometry.circular else [rows, ends])
    zeros = np.flatnonzero(np.abs(rows) <= _ZERO * problem.rounding)
    sizes = np.diff(zeros) - 1
    runs = np.flatnonzero((sizes > 0) & (sizes <= _LONGEST_STRETCH))
    runs = runs[zeros[runs] % rows.shape[1] < length]
    found = (rows.flat[zeros[i] + 1 : zeros[i + 1]] for i in runs[np.argsort(sizes[runs])])
    return list(itertools.islice((run for run in found if np.isfinite(run).all()), _MOST_STRETCHES))
