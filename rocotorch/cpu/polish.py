"""The polish: descend ‖y − x ∗ h − b‖² + τ²‖x‖₀ while τ falls to the level of the noise.

Each round drops, moves and adds atoms one at a time, then refits the values on the support. With
no ℓ1 term nothing is shrunk, so exact data is fitted to rounding.
"""

from typing import NamedTuple

import numpy as np

from rocotorch.cpu.atoms import (
    Basis,
    Estimate,
    above,
    correlate,
    dot,
    index,
    residual_of,
    sort_by_magnitude,
    squared_norm,
    typical_peak,
)
from rocotorch.cpu.jit import helper, inlined, jit
from rocotorch.cpu.layout import FlatData
from rocotorch.cpu.refit import PolishSettings, gauss_newton_step, take_step

_DENSEST = 0.6  # unknowns per sample; past this, any kernel fits


class Outcome(NamedTuple):
    """How well a polish fitted the data, and how it ended."""

    # The residual's sum of squares, less the part that each sample predicts of the next.
    innovation: float
    atoms: int
    noise: float  # the residual's standard deviation, allowing for what was fitted
    height_error: float  # the deviation of an atom's height
    rounds: int
    settled: bool


@jit
def polish(
    flat: FlatData,
    basis: Basis,
    estimate: Estimate,
    settings: PolishSettings,
    level: float,
    rounds: int,
    stop: np.ndarray,
) -> Outcome:
    """Improve `estimate` in place, starting at τ = `level`. The kernel must have unit norm."""
    signal, kernel, weights = estimate
    residual, match, squares = np.empty(len(flat.y)), np.empty(len(signal)), np.empty(len(kernel))
    in_view, energy = np.empty(len(signal)), np.empty(len(signal))
    samples, power = dot(flat.seen, flat.variance), squared_norm(flat.variance, flat.y)
    others = len(weights) + (len(kernel) - 1) * settings.free_kernel
    error = residual_of(flat, basis, estimate, residual)
    atoms, done, settled = len(above(signal, 0.0)), 0, False
    noise = height_error = np.sqrt(error / max(samples, 1))
    chance_match = 0.0
    if settings.coloured_fraction:
        correlate(residual, kernel, flat, match)
        chance_match = _typical(match)

    while done < rounds and not settled and not stop[0]:
        if done == 0 or settings.free_kernel:
            for k in range(len(kernel)):
                squares[k] = kernel[k] * kernel[k]
            correlate(flat.seen, squares, flat, in_view)
        # The ridge keeps an atom that is barely in view from growing huge to fit the noise.
        ridge = min(noise**2 * max(atoms, 1) / max(power, 1e-300), 0.01) + 1e-30
        for i in range(len(energy)):
            energy[i] = in_view[i] + ridge
            match[i] = signal[i] * min(2 * in_view[i], 1)  # or one such atom would set the scale
        error_before, atoms_before = error, atoms
        # If chance correlations are as high as the atoms, the residual still holds signal.
        height = typical_peak(match)
        chance_match = max(
            min(chance_match, settings.coloured_fraction * height), settings.model_error * height
        )
        height_error = min(max(noise, chance_match, settings.least_noise), settings.most_noise)
        floor = settings.significance * height_error
        _revise(flat, estimate, settings, energy, residual, max(level, floor))

        correlate(residual, kernel, flat, match)
        strongest, chance_match = 0.0, _typical(match) if settings.coloured_fraction else 0.0
        for i in range(len(match)):
            usable = signal[i] == 0 and (match[i] > 0 or not settings.nonnegative)
            match[i] = match[i] ** 2 / energy[i] if usable else 0.0
            strongest = max(strongest, match[i])
        cold = level <= floor
        if done > 0 or atoms == 0:
            level = min(level, settings.cooling * np.sqrt(strongest))
        room = int(max(_DENSEST * samples - others, 1)) - len(above(signal, 0.0))
        _add(flat, estimate, settings, energy, residual, match, max(level, floor), room)

        error = residual_of(flat, basis, estimate, residual)
        step = gauss_newton_step(flat, basis, estimate, settings, energy, residual)
        error = take_step(flat, basis, estimate, settings, step, error, residual)
        atoms, done = len(above(signal, 0.0)), done + 1
        noise = np.sqrt(error / max(samples - atoms - others, 0.1 * samples, 0.1))
        gain = error_before - error + max(level, floor) ** 2 * (atoms_before - atoms)
        stalled = gain <= settings.tol * error + 0.01 * settings.least_noise**2
        settled = stalled and (cold or room <= 0)
    return Outcome(_innovation(residual, error), atoms, noise, height_error, done, settled)


@helper
def _typical(match: np.ndarray) -> float:
    """The deviation of an atom's chance match. In coloured noise it is above the noise's own."""
    high = 2 * np.sqrt(dot(match, match) / len(match))
    low = 0.0
    for _ in range(10):  # the median, by bisection
        middle, below = (low + high) / 2, 0
        for i in range(len(match)):
            below += abs(match[i]) < middle
        low, high = (middle, high) if 2 * below < len(match) else (low, middle)
    return low / 0.6745


@helper
def _innovation(residual: np.ndarray, error: float) -> float:
    """The squared error less what each residual predicts of the next.

    Without this, atoms that chase slow noise would look like a better fit.
    """
    total = linked = 1e-300
    for i in range(1, len(residual)):
        total += residual[i] ** 2
        linked += residual[i] * residual[i - 1]
    return error * max(1 - (linked / total) ** 2, 1e-3)


@helper
def _match(
    residual: np.ndarray, kernel: np.ndarray, offsets: np.ndarray, width: int, at: int
) -> float:
    total = 0.0
    for tap in range(0, len(kernel), width):
        cell, first = index(at + offsets[tap]), index(tap)
        for k in range(index(width)):
            total += residual[cell + k] * kernel[first + k]
    return total


@helper
def _raise(
    flat: FlatData, estimate: Estimate, residual: np.ndarray, at: int, amount: float
) -> None:
    """Add to one sample of the signal. Across a circular edge, the residual is updated later."""
    kernel, observed = estimate.kernel, flat.seen
    estimate.signal[at] += amount
    for tap in range(0, len(kernel), flat.width):
        cell, first = index(at + flat.offsets[tap]), index(tap)
        for k in range(index(flat.width)):
            residual[cell + k] -= amount * kernel[first + k] * observed[cell + k]


@inlined
def _revise(
    flat: FlatData,
    estimate: Estimate,
    settings: PolishSettings,
    energy: np.ndarray,
    residual: np.ndarray,
    level: float,
) -> None:
    """Take out each atom, weakest first, and put back the best nearby, if that lowers the cost."""
    signal, kernel, _ = estimate
    support = above(signal, 0.0)
    sort_by_magnitude(support, signal)
    for position in support:
        _raise(flat, estimate, residual, position, -signal[position])
        best_gain, best_place, best_amount = 0.0, position, 0.0
        for step in flat.neighbours:
            place = position + step
            if 0 <= place < len(signal) and flat.live[place]:
                match = _match(residual, kernel, flat.offsets, flat.width, place)
                gain = match**2 / energy[place] - (level**2 if signal[place] == 0 else 0)
                if gain > best_gain and (match > 0 or not settings.nonnegative):
                    best_gain, best_place, best_amount = gain, place, match / energy[place]
        if best_gain > 0:
            _raise(flat, estimate, residual, best_place, best_amount)


@inlined
def _add(
    flat: FlatData,
    estimate: Estimate,
    settings: PolishSettings,
    energy: np.ndarray,
    residual: np.ndarray,
    gains: np.ndarray,
    level: float,
    room: int,
) -> None:
    """Add at most `room` atoms, strongest first, each only if it still lowers the cost."""
    places = above(gains, level**2)
    sort_by_magnitude(places, gains)
    for rank in range(len(places)):
        place = places[-1 - rank]
        if room <= 0:
            return
        match = _match(residual, estimate.kernel, flat.offsets, flat.width, place)
        if match**2 > level**2 * energy[place] and (match > 0 or not settings.nonnegative):
            _raise(flat, estimate, residual, place, match / energy[place])
            room -= 1
