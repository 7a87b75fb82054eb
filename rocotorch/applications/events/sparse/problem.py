"""One problem, laid out for the CPU kernels: run ROCO on it, polish, and score the outcome."""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
import torch

from rocotorch.applications.events.sparse import background
from rocotorch.common.choices import PAPER_RHO
from rocotorch.core import splines
from rocotorch.core.common_factor import rounding_noise
from rocotorch.cpu import fused
from rocotorch.cpu.atoms import Estimate, matches, residual, typical_peak
from rocotorch.cpu.layout import FlatData, layout_for
from rocotorch.cpu.polish import Outcome, polish
from rocotorch.cpu.refit import PolishSettings
from rocotorch.noise import description, photons
from rocotorch.results.events import is_blob
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution
from rocotorch.solver.workers import WorkerPool

_ROCO_ITERATIONS = 100  # by then ROCO is near a local minimum, which the polish reaches sooner
_GREEDY_ROUNDS = 12  # enough to overfit; more only fit the noise, and slow a long solve
_HELD_ITERATIONS = 10  # iterations with a new kernel held, so that the signal adapts to it first
# These four are fractions of a typical atom's height.
# Even on exact data, a soft constraint finds the right minimum more often.
_INVERSE_DATA_WEIGHT = 0.15
FIRST_LEVEL = 0.15  # ROCO's atoms below this are left for the polish to find
# Fraction of the typical threshold: with the right kernel, faint atoms are real.
_TRUSTED_THRESHOLD = 0.1
_EVENT_VARIATION = 0.03  # real events differ by this much; fitting that away would bend the kernel
_STAR_FIELD_TOL = 3e-2  # fraction of the cost in a round; later rounds move no star
_ROUNDING_SAMPLES = 2**14  # samples, to see whether the data was rounded
_RESOLUTION = 2e-7  # single precision's: the search counts a smaller misfit as none
# Fraction of the cost in a round: near enough to stationary for the gradient to hold.
_FINAL_TOL = 1e-7


class Candidate(NamedTuple):
    """One possible answer, with its score."""

    estimate: Estimate
    outcome: Outcome
    score: float  # its description length; lower is better
    iterations: int


class Problem:
    """`(C, *space)` data, scaled and laid out for the compiled kernels.

    NaN marks a missing sample, and `precision` is the relative error of the others.
    """

    def __init__(self, y: np.ndarray, precision: float, options: Options, pool: WorkerPool) -> None:
        self.options, self.pool, self.geometry = options, pool, options.geometry
        self.layout, y = layout_for(self.geometry, y.shape), y.astype(np.float64)
        self.basis, self.rough_baseline = background.NO_BASIS, np.zeros_like(y)
        self.of_photons = bool(options.nonnegative and options.nonnegative_kernel)
        counts = photons.of_dark_counts(y) if self.of_photons and options.noise == "auto" else None
        if options.baseline:
            rows = splines.basis(options.baseline, y.shape, options.kernel_size)
            self.basis = background.for_polish(rows, self.layout, y)
            self.rough_baseline = background.first_guess(rows, y, self.of_photons)
        events = y - self.rough_baseline
        self.y = np.where(np.isnan(events), 0, events)
        self.scale = typical_peak(self.y.ravel()) or 1.0
        self.y, self.data = self.y / self.scale, events / self.scale
        self.weight = counts[0] if counts else None
        self.least_noise = counts[1] / self.scale if counts else 0.0
        sample = y.ravel()[:_ROUNDING_SAMPLES]
        if (
            options.noise == "auto"
            and not counts
            and 2 < len(np.unique(sample)) < 0.8 * len(sample)
        ):
            peak = np.abs(self.y).max() or 1
            levels = torch.from_numpy(sample[None] / self.scale / peak)
            self.least_noise = float(peak * rounding_noise(levels))
        self.flat = self.layout.flatten(self.data, self.weight)
        self.samples = int(np.count_nonzero(self.flat.variance))
        self.power = float(np.square(self.y).sum())
        highest = np.abs(self.y).max() + np.abs(self.rough_baseline).max() / self.scale
        self.rounding = float(precision * max(highest, 1))
        self.resolution = max(self.rounding, _RESOLUTION * float(max(highest, 1)))

    @functools.cached_property
    def single_flat(self) -> FlatData:
        """The data for the ROCO iteration: in single precision, and without weights."""
        flat = self.flat if self.weight is None else self.layout.flatten(self.data)
        return FlatData(*[part.astype(np.float32) for part in flat[:4]], *flat[4:])  # type: ignore[call-arg, arg-type]

    def reweighted(self, candidate: Candidate) -> "Problem":
        """The same problem with weights, if the candidate's misfit grows with the intensity."""
        if not self.of_photons or self.weight is not None or self.is_exact(candidate):
            return self
        parts = self.model(candidate.estimate), self.residual(candidate.estimate)
        model, misfit = map(self.layout.data, parts)
        weight = photons.from_residual(model, misfit + 0 * self.data)
        if weight is None:
            return self
        weighted = copy.copy(self)
        weighted.weight, weighted.flat = weight, self.layout.flatten(self.data, weight)
        return weighted

    def attempt(self, kernel: np.ndarray, trusted: bool = False) -> Candidate:
        """Run ROCO from `kernel`, and polish what it finds."""
        return self.polished(*self.roco(kernel, trusted))

    def roco(self, kernel: np.ndarray, trusted: bool = False) -> tuple[Estimate, float, int]:
        """Run the ROCO iteration from `kernel`, which is held if it is `trusted`.

        Returns the estimate, the level below which its atoms were dropped, and the iterations.
        """
        options, flat, blank = self.options, self.single_flat, self.blank(kernel)
        height = self.height(blank.kernel) * (_TRUSTED_THRESHOLD if trusted else 1)
        settings = fused.Settings(
            threshold=height / (options.rho or PAPER_RHO),
            inverse_data_weight=0.0 if trusted else height * _INVERSE_DATA_WEIGHT,
            nonnegative=bool(options.nonnegative),
            nonnegative_kernel=bool(options.nonnegative_kernel),
        )
        most, tol = options.max_iter or _ROCO_ITERATIONS, options.tol * math.sqrt(self.power)
        state = fused.start(flat, blank.kernel)
        hold = most if trusted else _HELD_ITERATIONS
        iterations, _ = fused.iterate(state, flat, settings, most, hold, tol, self.pool.stop, None)
        level = FIRST_LEVEL * height
        np.copyto(blank.signal, state.signal, where=np.abs(state.signal) > level)
        if not trusted:
            blank.kernel[:] = state.kernel
        return blank, level, iterations

    def height(self, kernel: np.ndarray) -> float:
        """How high this kernel's typical atom would be: the scale of every threshold."""
        return typical_peak(matches(self.flat.y, kernel, self.flat)) or 1.0

    def blank(self, kernel: np.ndarray) -> Estimate:
        """The estimate with this kernel, at unit norm, and nothing else."""
        taps = kernel.ravel() / np.abs(kernel).max()
        taps = taps / math.sqrt(taps @ taps)
        return Estimate(np.zeros(self.layout.positions), taps, np.zeros(len(self.basis.energy)))

    def polished(
        self,
        estimate: Estimate,
        level: float,
        iterations: int,
        *,
        final: bool = False,
        greedy: bool = False,
        held: bool = False,
    ) -> Candidate:
        """Polish `estimate` in place, from τ = `level`.

        A `final` polish goes down to the noise, a `greedy` one overfits, and `held` fixes h.
        """
        options = self.options
        given = 0 if options.noise == "auto" else options.noise / self.scale
        least = max(given, self.least_noise, self.rounding if final else self.resolution)
        settings = PolishSettings(
            nonnegative=bool(options.nonnegative),
            nonnegative_kernel=bool(options.nonnegative_kernel and not held),
            free_kernel=not held,
            least_noise=float(least),
            model_error=_EVENT_VARIATION if options.baseline and not final else 0.0,
        )
        if final:
            settings = settings._replace(
                tol=_FINAL_TOL, most_noise=float(least if given else math.inf)
            )
        if self._is_star_field(estimate):
            settings = settings._replace(tol=_STAR_FIELD_TOL, cooling=0.25)
        if greedy:
            settings = settings._replace(significance=1.0, coloured_fraction=0.0)
        rounds = min(
            options.max_iter or _ROCO_ITERATIONS, _GREEDY_ROUNDS if greedy else _ROCO_ITERATIONS
        )
        outcome = polish(self.flat, self.basis, estimate, settings, level, rounds, self.pool.stop)
        self.pool.check()
        return Candidate(estimate, outcome, self._score(outcome), iterations)

    def overfit_and_prune(self, candidate: Candidate, held: bool = False) -> Candidate:
        """Overfit and prune back, if that helps. Some atoms help only when added together."""
        if self.is_exact(candidate) or self._is_star_field(candidate.estimate):
            return candidate
        estimate = candidate.estimate.copy()
        self.polished(estimate, 0.0, 0, greedy=True, held=held)
        again = self.polished(estimate, 0.0, candidate.iterations, held=held)
        return candidate if again.score > candidate.score - self.margin else again

    def _is_star_field(self, estimate: Estimate) -> bool:
        """Whether the data is stars, whose polish would exchange neighbouring atoms without end."""
        if not (self.of_photons and self.geometry.ndim > 1 and self.options.noise != 0):
            return False
        return is_blob(estimate.kernel.reshape(self.geometry.kernel_size))

    @property
    def margin(self) -> float:
        """The difference in score below which two candidates count as equally good."""
        return 5 + 0.01 * self.samples

    def _score(self, outcome: Outcome) -> float:
        """The `description.length` of what a polish has found."""
        samples, atoms = max(self.samples, 1), max(outcome.atoms, 1)
        variance = max(outcome.innovation / samples, self.resolution**2) + self.least_noise**2
        heights = description.of_equal_heights(atoms, self.power, variance)
        return description.length(samples, variance, atoms, self.layout.positions, heights)

    def is_exact(self, candidate: Candidate) -> bool:
        """Whether the candidate fits the data to its precision."""
        return candidate.outcome.noise <= self.resolution

    def noise(self, candidate: Candidate) -> float:
        """The noise's standard deviation, as given or as estimated."""
        given = self.options.noise
        return candidate.outcome.noise if given == "auto" else given / self.scale

    def residual(self, estimate: Estimate) -> np.ndarray:
        """The data less the estimate's fit, in flat cells."""
        return residual(self.flat, self.basis, estimate)

    def model(self, estimate: Estimate) -> np.ndarray:
        """x ∗ h in every cell, whether it was observed or not."""
        return self._fit(estimate._replace(weights=0 * estimate.weights))

    def _fit(self, estimate: Estimate) -> np.ndarray:
        nothing = np.zeros(self.layout.cells)
        return -residual(self.flat._replace(y=nothing, seen=nothing + 1), self.basis, estimate)

    def solution(self, candidate: Candidate) -> Solution:
        """The candidate as a `Solution`, in the data's own shape and units."""
        layout, (signal, kernel, levels) = self.layout, candidate.estimate
        cells = self._fit(Estimate(0 * signal, kernel, levels))
        baseline = self.rough_baseline + self.scale * layout.data(cells)
        return Solution(
            signal=self.scale * layout.signal(signal),
            kernel=kernel.reshape(self.geometry.kernel_size),
            reconstruction=baseline + self.scale * layout.data(self.model(candidate.estimate)),
            baseline=baseline,
            noise=self.scale * self.noise(candidate),
            iterations=candidate.iterations,
            converged=self.is_exact(candidate)
            or (candidate.outcome.settled and self.options.noise != 0),
            weight=self.weight,
        )
