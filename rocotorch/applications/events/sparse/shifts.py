"""Trying other shifts of a kernel. Most wrong answers are the right kernel, shifted and cut off."""

import numpy as np

from rocotorch.applications.events.sparse.problem import Candidate, Problem
from rocotorch.core.operators import Geometry
from rocotorch.cpu.atoms import Estimate, lagged_products, typical_peak
from rocotorch.solver.kernels import moved, shift_to_origin

# Fraction of the typical atom; atoms that make up for a missing tap are seldom higher.
_WEAK_ATOM = 0.25


def _middle(geometry: Geometry) -> tuple[slice, ...]:
    return tuple(slice(size - 1, 2 * size - 1) for size in geometry.kernel_size)


def strong_part(estimate: Estimate) -> Estimate:
    """The estimate without its faint atoms, which may stand in for taps outside the window."""
    signal = estimate.signal
    strong = signal * (np.abs(signal) > _WEAK_ATOM * typical_peak(signal))
    return estimate.copy()._replace(signal=strong)


def surroundings(problem: Problem, estimate: Estimate) -> np.ndarray:
    """The kernel on a window three times as wide, with what the residual suggests lies outside."""
    sizes = np.array(problem.geometry.kernel_size)
    wide = lagged_products(estimate.signal, problem.residual(estimate), problem.layout.wide_offsets)
    wide = wide.reshape(3 * sizes - 2) / max(np.square(estimate.signal).sum(), 1e-300)
    wide[_middle(problem.geometry)] = estimate.kernel.reshape(sizes)
    return np.maximum(wide, 0) if problem.options.nonnegative_kernel else wide


def window_energies(wide: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """The sum of squares within a window of `sizes`, for each place of its corner."""
    energy = np.square(wide)
    for axis, size in enumerate(sizes):
        corners = np.arange(energy.shape[axis] - size + 1)
        energy = energy.take(corners[:, None] + np.arange(size), axis).sum(axis + 1)
    return energy


def best_shifted(problem: Problem, estimate: Estimate) -> Estimate | None:
    """The estimate at its most promising other shift; None if there is no other."""
    estimate = strong_part(estimate)
    sizes, wide = problem.geometry.kernel_size, surroundings(problem, estimate)
    energy = window_energies(wide, sizes)
    energy[tuple(size - 1 for size in sizes)] = 0
    corner = np.unravel_index(energy.argmax(), energy.shape)
    kernel = wide[tuple(slice(c, c + size) for c, size in zip(corner, sizes, strict=True))]
    shift = [size - 1 - int(c) for c, size in zip(corner, sizes, strict=True)]
    return with_kernel(problem, estimate, kernel, shift) if kernel.any() and any(shift) else None


def with_kernel(
    problem: Problem, estimate: Estimate, kernel: np.ndarray, shift: list[int]
) -> Estimate:
    """The estimate with a kernel that has moved forward by `shift`, and its signal moved back."""
    layout, size = problem.layout, np.linalg.norm(kernel)
    signal = moved(layout.signal(estimate.signal), [-s for s in shift], problem.geometry.circular)
    return Estimate(
        size * layout.flat_signal(signal), kernel.ravel() / size, estimate.weights.copy()
    )


def moved_to_origin(problem: Problem, candidate: Candidate) -> Estimate | None:
    """The estimate moved as near to `origin` as fits equally well; None if it is there."""
    geometry, (signal, taps, _) = problem.geometry, candidate.estimate
    kernel = taps.reshape(geometry.kernel_size)
    # Taps may go if they explain no more than noise would, or only a tiny part of the misfit.
    variance = candidate.outcome.height_error**2 / max(signal @ signal, 1e-300)
    positive = problem.options.nonnegative_kernel
    shift = shift_to_origin(kernel, geometry, positive, problem.margin * variance, 2 * variance)
    if not (any(shift) and (kernel := moved(kernel, shift)).any()):
        return None
    return with_kernel(problem, candidate.estimate, kernel, shift)


def is_truncated(problem: Problem, candidate: Candidate) -> bool:
    """Whether the kernel seems to go on past its window."""
    if problem.is_exact(candidate) or candidate.outcome.atoms == 0:
        return False
    geometry, wide = problem.geometry, surroundings(problem, strong_part(candidate.estimate))
    kernel = wide[_middle(geometry)].copy()
    wide[_middle(geometry)] = 0
    tap_noise = candidate.outcome.height_error / np.linalg.norm(candidate.estimate.signal)
    if np.abs(wide).max() > max(0.1 * np.abs(kernel).max(), 5 * tap_noise):
        return True
    return ends_are_high(kernel, geometry)


def ends_are_high(kernel: np.ndarray, geometry: Geometry) -> bool:
    """Whether a smooth kernel is still high where its window ends, and so is cut off.

    The residual cannot show this, because extra atoms stand in for the lost tail.
    """
    ends, energy = [-1] if geometry.origin == "start" else [0, -1], np.vdot(kernel, kernel)
    return any(
        np.square(np.diff(kernel, axis=axis)).sum() < 0.2 * energy
        and np.abs(kernel.take(ends, axis)).max() > 0.3 * np.abs(kernel).max()
        for axis in range(kernel.ndim)
        if kernel.shape[axis] > 1
    )
