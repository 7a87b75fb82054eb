"""Where the kernel lies in its window. Most wrong answers are the right kernel, shifted and cut."""

import numpy as np

from rocotorch.cpu.atoms import Estimate, lagged_products
from rocotorch.operators import Geometry
from rocotorch.solver.problem import Candidate, Problem


def _middle(geometry: Geometry) -> tuple[slice, ...]:
    return tuple(slice(size - 1, 2 * size - 1) for size in geometry.kernel_size)


def surroundings(problem: Problem, estimate: Estimate) -> np.ndarray:
    """The kernel on a window three times as wide, with what the residual suggests lies outside."""
    sizes = np.array(problem.geometry.kernel_size)
    taps = np.indices(3 * sizes - 2).reshape(len(sizes), -1).T - (sizes - 1)
    lags = taps @ problem.layout.strides
    wide = lagged_products(estimate.signal, problem.residual(estimate), lags)
    wide = wide.reshape(3 * sizes - 2) / max(np.square(estimate.signal).sum(), 1e-300)
    wide[_middle(problem.geometry)] = estimate.kernel.reshape(sizes)
    return np.maximum(wide, 0) if problem.options.nonnegative_kernel else wide


def best_shifted(problem: Problem, estimate: Estimate) -> np.ndarray:
    """The kernel seen through the other window that holds the most energy."""
    sizes, wide = problem.geometry.kernel_size, surroundings(problem, estimate)
    energy = np.square(wide)
    for axis, size in enumerate(sizes):
        energy = np.lib.stride_tricks.sliding_window_view(energy, size, axis).sum(-1)
    energy[tuple(size - 1 for size in sizes)] = -1
    corner = np.unravel_index(energy.argmax(), energy.shape)
    return wide[tuple(slice(c, c + size) for c, size in zip(corner, sizes, strict=True))]


def profiles(kernel: np.ndarray) -> list[np.ndarray]:
    """The sum over all other axes, for each axis."""
    axes = set(range(kernel.ndim))
    return [kernel.sum(tuple(axes - {axis})) for axis in range(kernel.ndim)]


def moved(values: np.ndarray, shift: list[int], circular: bool = False) -> np.ndarray:
    """Shift the last axes forward, filling with zeros unless `circular`."""
    out = np.roll(values, shift, tuple(range(-len(shift), 0)))
    for axis, step in enumerate([] if circular else shift, -len(shift)):
        np.moveaxis(out, axis, 0)[slice(step) if step >= 0 else slice(step, None)] = 0
    return out


def placed(problem: Problem, candidate: Candidate) -> Estimate | None:
    """The shift nearest to `origin` among those that fit equally well, unless it is there already."""
    geometry, layout = problem.geometry, problem.layout
    signal, taps, weights = candidate.estimate
    kernel = taps.reshape(geometry.kernel_size)
    strength = np.square(signal).sum()
    variance = max(candidate.outcome.noise, problem.rounding) ** 2
    shift = []
    for energy, mass in zip(profiles(kernel**2), profiles(np.abs(kernel)), strict=True):
        size = len(energy)
        # Taps may go if they explain no more than noise would, or a sliver of the misfit.
        lost = np.arange(1, size) * (geometry.taps // size)
        slack = variance * (2 * lost + 4 + 0.01 * problem.samples)
        back, forth = (
            int(np.cumprod(strength * side.cumsum()[:-1] <= slack).sum())
            for side in (energy, energy[::-1])
        )
        centring = size // 2 - round(mass @ np.arange(size) / mass.sum())
        shift.append(-back if geometry.origin == "start" else min(max(centring, -back), forth))
    kernel = moved(kernel, shift).ravel()
    if not any(shift) or not kernel.any():
        return None
    signal = moved(layout.signal(signal), [-step for step in shift], geometry.circular)
    return Estimate(layout.flat_signal(signal), kernel / np.linalg.norm(kernel), weights.copy())


def is_cramped(problem: Problem, candidate: Candidate) -> bool:
    """Whether the kernel seems to go on past its window."""
    if problem.is_exact(candidate) or candidate.outcome.atoms == 0:
        return False
    geometry, wide = problem.geometry, surroundings(problem, candidate.estimate)
    kernel = wide[_middle(geometry)].copy()
    wide[_middle(geometry)] = 0
    tap_noise = candidate.outcome.noise / np.linalg.norm(candidate.estimate.signal)
    if np.abs(wide).max() > max(0.1 * np.abs(kernel).max(), 5 * tap_noise):
        return True
    # Extra atoms can stand in for a smooth kernel's lost tail, so look at its ends as well.
    ends = [-1] if geometry.origin == "start" else [0, -1]
    return any(
        np.square(np.diff(kernel, axis=axis)).sum() < 0.2
        and np.abs(kernel.take(ends, axis)).max() > 0.3 * np.abs(kernel).max()
        for axis in range(kernel.ndim)
        if kernel.shape[axis] > 1
    )
