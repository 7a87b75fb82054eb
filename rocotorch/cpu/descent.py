"""The baselines' alternating descent on the bilinear Lasso: ½‖y − x ∗ h‖² + λ‖x‖₁ with ‖h‖ = 1."""

from typing import NamedTuple

import numpy as np

from rocotorch.cpu.atoms import Basis, Estimate, correlate, dot, lagged_products, residual_of
from rocotorch.cpu.jit import helper, jit
from rocotorch.cpu.layout import FlatData

_MOST_BACKTRACKS = 60  # by then a step is below double precision
_ARMIJO = 0.8  # the fraction of the predicted fall that a step must deliver


class Stage(NamedTuple):
    """The settings of one run at a fixed λ. The homotopy methods chain several."""

    weight: float  # λ
    momentum: float
    tol: float
    steps: int
    nonnegative: bool
    nonnegative_kernel: bool


@jit
def descend(
    flat: FlatData, basis: Basis, estimate: Estimate, stage: Stage, stop: np.ndarray
) -> tuple[int, bool]:
    """Improve `estimate` in place. Returns the steps taken, and whether it converged."""
    x, h, none = estimate
    old_x, old_h, length = x.copy(), h.copy(), 1.0
    for step in range(stage.steps):
        if stop[0]:
            return step, False
        ahead = x + stage.momentum * (x - old_x)
        old_x, x_length = x.copy(), 2 * length
        length = _signal_step(flat, basis, Estimate(ahead, h, none), stage, x_length, x)
        onward = _along(h, -stage.momentum * _toward(h, old_h))
        old_h = h.copy()
        _kernel_step(flat, basis, Estimate(x, onward, none), stage, h)
        x_change, h_change = x - old_x, h - old_h
        if max(dot(x_change, x_change), dot(h_change, h_change)) < stage.tol**2:
            return step + 1, True
    return stage.steps, False


@helper
def _signal_step(
    flat: FlatData, basis: Basis, at: Estimate, stage: Stage, length: float, out: np.ndarray
) -> float:
    """A proximal gradient step with backtracking. Returns the length that it took."""
    residual, downhill = np.empty_like(flat.y), np.empty_like(out)
    before = residual_of(flat, basis, at, residual) / 2
    correlate(residual, at.kernel, flat, downhill)
    for _ in range(_MOST_BACKTRACKS):
        bound, cut = before, length * stage.weight
        for i in range(len(out)):
            value = at.signal[i] + length * downhill[i]
            out[i] = max(value - cut, 0) + (0 if stage.nonnegative else min(value + cut, 0))
            move = out[i] - at.signal[i]
            bound += move * (move / (2 * length) - downhill[i])
        if residual_of(flat, basis, Estimate(out, at.kernel, at.weights), residual) / 2 <= bound:
            break
        length /= 2
    return min(length, 1e6)


@helper
def _kernel_step(flat: FlatData, basis: Basis, at: Estimate, stage: Stage, out: np.ndarray) -> None:
    """A step along the sphere, with an Armijo line search."""
    residual = np.empty_like(flat.y)
    before = residual_of(flat, basis, at, residual) / 2
    downhill = lagged_products(at.signal, residual, flat.offsets)
    downhill = downhill - dot(downhill, at.kernel) * at.kernel
    slope, length = dot(downhill, downhill), 4 / (dot(at.signal, at.signal) + 1e-12)
    for _ in range(_MOST_BACKTRACKS):
        kernel = _along(at.kernel, length * downhill)
        after = residual_of(flat, basis, Estimate(at.signal, kernel, at.weights), residual) / 2
        if after <= before - _ARMIJO * length * slope + 1e-15 * before:
            break
        length /= 2
    if stage.nonnegative_kernel:
        kernel = np.maximum(kernel, 0)
    size = np.sqrt(dot(kernel, kernel))
    for k in range(len(out) if size > 0 else 0):
        out[k] = kernel[k] / size


@helper
def _along(point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """The sphere's exponential map."""
    angle = np.sqrt(dot(tangent, tangent))
    return np.cos(angle) * point + (np.sin(angle) / angle if angle > 0 else 1.0) * tangent


@helper
def _toward(point: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The sphere's logarithm map."""
    cosine = dot(point, other)
    tangent = other - cosine * point
    sine = np.sqrt(dot(tangent, tangent))
    return tangent * (np.arctan2(sine, cosine) / sine if sine > 0 else 1.0)
