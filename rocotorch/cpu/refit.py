"""Least squares on a fixed support: one Gauss-Newton step on signal, kernel and baseline at once.

A step is a vector of the signal's non-zero samples, then the taps, then the baseline's weights.
"""

from typing import NamedTuple

import numpy as np

from rocotorch.cpu.atoms import (
    Basis,
    Estimate,
    above,
    add_baseline,
    dot,
    index,
    mask,
    residual_of,
    squared_norm,
)
from rocotorch.cpu.jit import helper, inlined
from rocotorch.cpu.layout import FlatData

_MOST_CG_STEPS = 60  # the next round goes on from here, on a better support
_ENOUGH_REDUCTION = 1e-6  # beyond this, the linearisation's own error dominates
_MOST_HALVINGS = 6  # a step that still raises the cost by then is not taken


class PolishSettings(NamedTuple):
    """What the polish may change, and when it stops."""

    nonnegative: bool
    nonnegative_kernel: bool
    free_kernel: bool
    least_noise: float  # the noise is estimated from the residual, within these two bounds
    most_noise: float = np.inf
    significance: float = 3.0  # deviations by which an atom must stand above the noise
    # Coloured noise may raise the deviation to this fraction of an atom.
    coloured_fraction: float = 0.07
    model_error: float = 0.0  # the deviation is at least this fraction of an atom
    cooling: float = 0.5  # τ falls to this fraction of the strongest atom that is still missing
    tol: float = 1e-3  # the relative fall in cost below which a round counts as the last


@inlined
def take_step(
    flat: FlatData,
    basis: Basis,
    estimate: Estimate,
    settings: PolishSettings,
    step: np.ndarray,
    before: float,
    residual: np.ndarray,
) -> float:
    """Move `estimate` along `step`, as far as lowers the sum of squares from `before`.

    It fills in `residual`, and returns the new sum.
    """
    signal, kernel, weights = estimate
    support = above(signal, 0.0)
    atoms, taps = len(support), len(kernel)
    origin = np.empty(atoms + taps + len(weights))
    for i in range(len(origin)):
        tap = i - atoms
        origin[i] = (
            signal[support[i]] if tap < 0 else kernel[tap] if tap < taps else weights[tap - taps]
        )
    for halving in range(_MOST_HALVINGS + 1):
        length = 0.5**halving if halving < _MOST_HALVINGS else 0.0
        for i in range(len(origin)):
            value = origin[i] + length * step[i]
            if i < atoms:
                signal[support[i]] = max(value, 0) if settings.nonnegative else value
            elif i < atoms + taps:
                kernel[i - atoms] = max(value, 0) if settings.nonnegative_kernel else value
            else:
                weights[i - atoms - taps] = value
        after = residual_of(flat, basis, estimate, residual)
        if after <= before and dot(kernel, kernel) > 0:
            break
    size = np.sqrt(dot(kernel, kernel))
    for k in range(taps):
        kernel[k] /= size
    for position in support:
        signal[position] *= size
    return after


@inlined
def gauss_newton_step(
    flat: FlatData,
    basis: Basis,
    estimate: Estimate,
    settings: PolishSettings,
    energy: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    """Solve the linearised problem by conjugate gradients. This overwrites `residual`.

    `energy` is each atom's squared norm over the seen cells.
    """
    signal, kernel, weights = estimate
    support = above(signal, 0.0)
    atoms, taps = len(support), len(kernel)
    size = atoms + taps + len(weights)
    step, gradient = np.zeros(size), np.zeros(size)
    direction, scale = np.zeros(size), np.zeros(size)
    change = np.empty(len(residual))
    _pull_back(flat, basis, estimate, support, residual, gradient)

    tap_energy = 0.0
    for i in range(atoms):
        scale[i] = 1 / energy[support[i]]
        tap_energy += signal[support[i]] ** 2 * energy[support[i]]
    for k in range(taps):
        pinned = settings.nonnegative_kernel and kernel[k] <= 0 and gradient[atoms + k] < 0
        if settings.free_kernel and tap_energy > 0 and not pinned:
            scale[atoms + k] = 1 / tap_energy
    for j in range(len(weights)):
        scale[atoms + taps + j] = 1 / basis.energy[j]

    left = first = squared_norm(flat.variance, residual)
    previous = np.inf
    for _ in range(_MOST_CG_STEPS):
        slope = 0.0
        for i in range(size):
            slope += scale[i] * gradient[i] ** 2
        for i in range(size):
            direction[i] = scale[i] * gradient[i] + slope / previous * direction[i]
        _push_forward(flat, basis, estimate, support, direction, change)
        curvature = squared_norm(flat.variance, change)
        if slope == 0 or curvature == 0:
            break
        length, previous = slope / curvature, slope
        for i in range(size):
            step[i] += length * direction[i]
        left -= length * slope
        if length * slope < settings.tol * left or left < _ENOUGH_REDUCTION * first:
            break
        for i in range(len(residual)):
            residual[i] -= length * change[i]
        _pull_back(flat, basis, estimate, support, residual, gradient)
    return step


@helper
def _push_forward(
    flat: FlatData,
    basis: Basis,
    estimate: Estimate,
    support: np.ndarray,
    step: np.ndarray,
    out: np.ndarray,
) -> None:
    """How the fit changes along `step`."""
    signal, kernel, _ = estimate
    atoms, taps, width = len(support), len(kernel), index(flat.width)
    out[:] = 0
    for tap in range(0, taps, flat.width):
        line, line_step = kernel[tap:], step[atoms + tap :]
        for i in range(atoms):
            cell, height, rise = index(support[i] + flat.offsets[tap]), signal[support[i]], step[i]
            for k in range(width):
                out[cell + k] += rise * line[k] + height * line_step[k]
    add_baseline(basis, step[atoms + taps :], out)
    mask(flat, out)


@helper
def _pull_back(
    flat: FlatData,
    basis: Basis,
    estimate: Estimate,
    support: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    """The adjoint of `_push_forward`."""
    signal, kernel, weights = estimate
    atoms, taps, width = len(support), len(kernel), index(flat.width)
    out[:] = 0
    for tap in range(0, taps, flat.width):
        line, line_out = kernel[tap:], out[atoms + tap :]
        for i in range(atoms):
            cell, height, match = index(support[i] + flat.offsets[tap]), signal[support[i]], 0.0
            for k in range(width):
                match += residual[cell + k] * line[k]
                line_out[k] += residual[cell + k] * height
            out[i] += match
    for j in range(len(weights)):
        match = 0.0
        for i in range(index(basis.starts[j]), index(basis.starts[j + 1])):
            match += residual[basis.cells[i]] * basis.values[i]
        out[atoms + taps + j] = match
