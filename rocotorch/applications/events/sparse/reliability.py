"""Whether to trust the search's answer, from evidence that needs no truth."""

import math

import numpy as np
import torch
from scipy import fft

from rocotorch.applications.events.sparse import trails
from rocotorch.applications.events.sparse.problem import Candidate, Problem
from rocotorch.applications.events.sparse.shifts import ends_are_high
from rocotorch.cpu.atoms import lagged_products, typical_peak
from rocotorch.metrics import kernel_cosine
from rocotorch.noise import description
from rocotorch.results.status import Status, by_saving
from rocotorch.solver.kernels import profiles

# A saving for each tap that wrong kernels with no pattern in their atoms do not reach.
_SURE_SAVING = 20
_LAG_SIGMAS = 3.7  # deviations: over a window's lags, chance reaches this once in a hundred times
# 96% of Gaussian atoms are above this fraction of the typical one.
_FAINT_ATOM, _CLEAR_ATOM_FRACTION = 0.03, 0.92
# With fewer, a fixed pattern can pass for chance.
_FEWEST_ATOMS_TO_STOP, _FEWEST_SAMPLES_TO_STOP = 24, 300
_MOST_KURTOSIS = 4.2  # of the residual; Gaussian noise has 3, and seldom more than this
_CONFIRMING_COSINE = 0.98  # a cosine, at the best shift
# The median intensity over its standard deviation; a crowded field reaches 0.18.
_MOST_DIFFUSE_FLUX = 0.25


def assess(problem: Problem, best: Candidate, tried: list[Candidate]) -> Status:
    """The status of the `best` of the candidates that were `tried`."""
    if (status := by_saving(*_evidence(problem, best))) is not Status.OK:
        return status
    exact = problem.is_exact(best)
    if exact and not _has_equations_to_spare(problem, best):
        return Status.AMBIGUOUS
    if exact and not trails.are_present(best):
        return Status.OK
    if len(tried) == 1 or atoms_are_independent(problem, best):
        return Status.OK
    confirmed = sum(_cosine(problem, best, other) > _CONFIRMING_COSINE for other in tried) > 1
    return Status.OK if confirmed else Status.AMBIGUOUS


def status_of_stack(problem: Problem, refined: Candidate) -> Status:
    """The status of a kernel that was stacked from stars.

    The stars agree already, so they need only be sparse and fit the window.
    """
    model = problem.layout.data(problem.model(refined.estimate))
    if np.median(model) > _MOST_DIFFUSE_FLUX * model.std():
        return Status.NOT_SPARSE
    kernel = refined.estimate.kernel.reshape(problem.geometry.kernel_size)
    return Status.TRUNCATED if ends_are_high(kernel, problem.geometry) else Status.OK


def agree(problem: Problem, best: Candidate, other: Candidate) -> bool:
    """Whether two starts ended alike."""
    same_kernel = abs(best.estimate.kernel @ other.estimate.kernel) > 1 - 1e-6
    return bool(same_kernel or other.score <= best.score + problem.margin)


def is_certain(problem: Problem, candidate: Candidate) -> bool:
    """Whether it is exact with equations to spare, by a kernel that has no room to grow."""
    if not (problem.is_exact(candidate) and _has_equations_to_spare(problem, candidate)):
        return False
    if trails.are_present(candidate):
        return False
    used = _taps_above_rounding(problem, candidate).reshape(problem.geometry.kernel_size)
    return candidate.outcome.atoms <= 1 or all(each[0] and each[-1] for each in profiles(used))


def _has_equations_to_spare(problem: Problem, candidate: Candidate) -> bool:
    """With as many unknowns as samples, many kernels fit exactly. A single event is accepted."""
    unknowns = candidate.outcome.atoms + _taps_above_rounding(problem, candidate).sum()
    equations = np.count_nonzero(np.abs(problem.y) > problem.rounding)
    return bool(candidate.outcome.atoms <= 1 or equations > unknowns)


def _taps_above_rounding(problem: Problem, candidate: Candidate) -> np.ndarray:
    return np.abs(candidate.estimate.kernel) > 100 * problem.resolution


def is_sure(problem: Problem, candidate: Candidate) -> bool:
    """Whether the search can stop at this candidate, which shows no sign of a wrong kernel."""
    enough = (
        candidate.outcome.atoms >= _FEWEST_ATOMS_TO_STOP
        and problem.samples >= _FEWEST_SAMPLES_TO_STOP
    )
    if problem.is_exact(candidate) or not (enough and atoms_are_independent(problem, candidate)):
        return False
    signal, outcome = candidate.estimate.signal, candidate.outcome
    if (
        np.count_nonzero(np.abs(signal) > _FAINT_ATOM * typical_peak(signal))
        < _CLEAR_ATOM_FRACTION * outcome.atoms
    ):
        return False  # a trail of faint atoms may be standing in for a faint tap
    residual = problem.residual(candidate.estimate)
    if typical_peak(residual) ** 2 * problem.samples > _MOST_KURTOSIS * (residual @ residual):
        return False  # a misfit in a few places is misplaced atoms, and not noise
    missed = lagged_products(signal, residual, problem.layout.wide_offsets)
    chance = _LAG_SIGMAS * outcome.noise * math.sqrt(signal @ signal)
    return bool(
        np.abs(missed).max() < chance and _expected_saving(problem, candidate) > _SURE_SAVING
    )


def _expected_saving(problem: Problem, candidate: Candidate) -> float:
    """The saving of `_evidence`, for independent atoms in white noise, in a tenth of the time.

    The data's spectrum is then the kernel's above the noise's, so no prediction need be fitted.
    """
    (signal, kernel, _), geometry, samples = candidate.estimate, problem.geometry, problem.samples
    if problem.weight is not None or problem.options.baseline:
        return _evidence(problem, candidate)[0]
    sizes, energy, atoms = geometry.kernel_size, signal @ signal, candidate.outcome.atoms
    left = candidate.outcome.noise**2 + problem.least_noise**2
    gain = np.abs(fft.fftn(kernel.reshape(sizes), [2 * size for size in sizes])) ** 2
    filtered = np.log(gain * (energy / samples) + left).mean()
    heights = description.of_equal_heights(atoms, energy, left)
    ours = description.length(samples, left, atoms, problem.layout.positions, heights)
    return float(samples * filtered - ours) / len(kernel)


def atoms_are_independent(problem: Problem, candidate: Candidate) -> bool:
    """Whether the atoms lie at random, with no distance between them commoner than chance.

    A wrong kernel is corrected by the same few atoms around every true one.
    """
    signs, layout = np.sign(candidate.estimate.signal), problem.layout
    lags, atoms = layout.wide_offsets[layout.wide_offsets > 0], candidate.outcome.atoms
    pairs = lagged_products(signs, signs, lags) - signs.sum() ** 2 / layout.positions
    chance = _LAG_SIGMAS * atoms / math.sqrt(layout.positions) + 2
    return bool(np.abs(pairs).max(initial=0) < chance)


def _cosine(problem: Problem, one: Candidate, other: Candidate) -> float:
    sizes = problem.geometry.kernel_size
    return kernel_cosine(one.estimate.kernel.reshape(sizes), other.estimate.kernel.reshape(sizes))


def _evidence(problem: Problem, candidate: Candidate) -> tuple[float, float]:
    """The candidate's `description.savings`."""
    flat, estimate, geometry = problem.flat, candidate.estimate, problem.geometry
    residual, root = problem.residual(estimate), np.sqrt(flat.variance)
    cells = root * (problem.model(estimate) * flat.seen + residual), root * residual, flat.seen
    events, misfit, observed = (torch.from_numpy(problem.layout.data(part))[None] for part in cells)
    for_each_tap, colour = description.savings(
        *(events, misfit, observed.sign(), events.new_tensor([candidate.outcome.atoms])),
        problem.layout.positions,
        torch.from_numpy(estimate.kernel).view(1, *geometry.kernel_size),
        ndim=geometry.ndim,
        least_variance=problem.resolution**2 + problem.least_noise**2,
    )
    return float(for_each_tap), float(colour)
