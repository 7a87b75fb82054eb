"""First guesses at the kernel."""

import numpy as np

from rocotorch.cpu.jit import jit
from rocotorch.operators import Geometry
from rocotorch.solver.problem import Problem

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
    y, geometry = problem.single_frame.y, problem.geometry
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
    taps, layout = problem.geometry.taps, problem.layout
    if taps != problem.geometry.kernel_size[-1] or taps == 1:
        return None
    marked = np.where(layout.data(problem.frame.seen) > 0, problem.y, np.nan)
    rows = marked.reshape(-1, marked.shape[-1])
    kernel = _common_factor(rows, taps, problem.geometry.circular, 8 * problem.rounding)
    return allowed(kernel, problem) if kernel.any() else None


@jit
def _common_factor(rows: np.ndarray, taps: int, circular: bool, zero: float) -> np.ndarray:
    kernel = np.zeros(taps)
    stretches = _stretches(rows, circular, zero)
    if len(stretches) == 0:
        return kernel
    shortest = stretches[0]
    if len(shortest) <= taps and (len(shortest) == taps or len(stretches) == 1):
        kernel[: len(shortest)] = shortest
        return kernel
    if len(shortest) == 1:
        return kernel
    roots = np.roots(shortest.astype(np.complex128))
    misses = np.zeros(len(roots))
    for i in range(len(roots)):
        for stretch in stretches[1:]:
            value, bound = 0j, 0.0
            for coefficient in stretch:
                value, bound = (
                    value * roots[i] + coefficient,
                    bound * abs(roots[i]) + abs(coefficient),
                )
            misses[i] += abs(value) / bound / len(stretches)
    if len(stretches) == 1:
        misses = _from_two_atoms(roots, len(shortest) - taps)
    product = np.zeros(taps, np.complex128)
    product[0] = shortest[0]
    for i in np.argsort(misses)[: taps - 1]:
        if misses[i] < np.sqrt(zero):
            for k in range(taps - 1, 0, -1):
                product[k] -= roots[i] * product[k - 1]
    for k in range(taps):
        kernel[k] = product[k].real
    return kernel


@jit
def _from_two_atoms(roots: np.ndarray, gap: int) -> np.ndarray:
    """Mark the roots that would be x's if it were two atoms: they solve z^gap = c, for one c."""
    powers = roots**gap
    marks, closest = np.zeros(len(roots)), np.inf
    for power in powers:
        distances = np.abs(powers - power) / abs(power)
        nearest = np.argsort(distances)[:gap]
        if distances[nearest[-1]] < closest:
            marks[:], closest = 0, distances[nearest[-1]]
            for i in nearest:
                marks[i] = 1
    return marks


@jit
def _stretches(rows: np.ndarray, circular: bool, zero: float) -> list[np.ndarray]:
    """The shortest runs of known, non-zero samples that have a zero on each side, in order."""
    found: list[np.ndarray] = [np.zeros(0) for _ in range(0)]
    length = rows.shape[1]
    for row in rows:
        last_zero = -1
        for i in range(2 * length if circular else length):
            if np.isnan(row[i % length]):
                last_zero = -1
            elif abs(row[i % length]) <= zero:
                if 0 <= last_zero < length and 0 < i - last_zero - 1 <= _LONGEST_STRETCH:
                    stretch = np.array([row[j % length] for j in range(last_zero + 1, i)])
                    place = len(found)
                    while place and len(found[place - 1]) > len(stretch):
                        place -= 1
                    found.insert(place, stretch)
                    if len(found) > _MOST_STRETCHES:
                        found.pop()
                last_zero = i
    return found
