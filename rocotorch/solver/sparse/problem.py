"""One problem, laid out for the CPU kernels: run ROCO on it, polish, and score the outcome."""

import math
from typing import NamedTuple

import numpy as np

from rocotorch.cpu import fused
from rocotorch.cpu.atoms import Estimate, add_baseline, correlate, residual_of, typical_peak
from rocotorch.cpu.layout import layout_for
from rocotorch.cpu.polish import Outcome, polish
from rocotorch.cpu.refit import PolishSettings
from rocotorch.operators import crop
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution
from rocotorch.solver.sparse import background
from rocotorch.solver.workers import WorkerPool

_RHO = 2.0
_ITERATIONS = 100
_GREEDY_ROUNDS = 12
_INVERSE_DATA_WEIGHT = (
    0.15  # even on exact data, a soft constraint finds the right basin more often
)
_HELD_ITERATIONS = 10  # the signal gets these to catch up with a new kernel
FIRST_LEVEL = 0.15  # like the inverse_data_weight and 1/ρ, a share of a typical atom's height
_TRUSTED_SHARE = 0.1
_MODEL_ERROR = 0.03
_MOST_OVERFITS = 4
_RESOLUTION = 2e-7  # the search counts a smaller misfit as none
_FINAL_TOL = 1e-5


class Candidate(NamedTuple):
    estimate: Estimate
    outcome: Outcome
    score: float  # its description length; lower is better
    iterations: int


class Problem:
    """`(C, *space)` data, with NaN where missing, whose values are good to `precision`."""

    def __init__(self, y: np.ndarray, precision: float, options: Options, pool: WorkerPool) -> None:
        self.options, self.pool, self.geometry = options, pool, options.geometry
        self.layout = layout_for(self.geometry, y.shape)
        self.basis, self.rough_baseline = background.NO_BASIS, np.zeros_like(y)
        if options.baseline:
            rows = background.functions(options.baseline, y.shape, options.kernel_size)
            self.basis = background.for_polish(rows, self.layout, y)
            bumps = options.nonnegative and options.nonnegative_kernel
            self.rough_baseline = background.first_guess(rows, y, bumps)
        flat = self.layout.flatten(y - self.rough_baseline)
        self.scale = typical_peak(flat.y) or 1.0
        self.flat = flat._replace(y=flat.y / self.scale)
        single = [part.astype(np.float32) for part in self.flat[:3]]
        self.single_flat = self.flat._replace(y=single[0], seen=single[1], live=single[2])

        self.y = self.layout.data(self.flat.y)
        self.samples = int(self.layout.data(flat.seen).sum())
        self.power = float(np.square(self.y).sum())
        highest = np.abs(self.y).max() + np.abs(self.rough_baseline).max() / self.scale
        self.rounding = float(precision * max(highest, 1))
        self.resolution = max(self.rounding, _RESOLUTION * float(max(highest, 1)))

    def attempt(self, kernel: np.ndarray, trusted: bool = False) -> Candidate:
        """ROCO from `kernel`, then the polish."""
        return self.polished(*self.roco(kernel, trusted))

    def roco(self, kernel: np.ndarray, trusted: bool = False) -> tuple[Estimate, float, int]:
        """One fused run, in which a trusted kernel is held.

        Returns the estimate, the level below which its atoms were dropped, and the iterations.
        """
        options, flat, blank = self.options, self.single_flat, self.blank(kernel)
        height = self.height(blank.kernel) * (_TRUSTED_SHARE if trusted else 1)
        settings = fused.Settings(
            threshold=height / (options.rho or _RHO),
            inverse_data_weight=0.0 if trusted else height * _INVERSE_DATA_WEIGHT,
            nonnegative=bool(options.nonnegative),
            nonnegative_kernel=bool(options.nonnegative_kernel),
            exact_projection=False,
        )
        most, tol = options.max_iter or _ITERATIONS, options.tol * math.sqrt(self.power)
        state = fused.start(flat, blank.signal, blank.kernel)
        hold = most if trusted else _HELD_ITERATIONS
        iterations, _ = fused.iterate(state, flat, settings, most, hold, tol, self.pool.stop)
        level = FIRST_LEVEL * height
        np.copyto(blank.signal, state.signal, where=np.abs(state.signal) > level)
        if not trusted:
            blank.kernel[:] = state.kernel
        return blank, level, iterations

    def height(self, kernel: np.ndarray) -> float:
        """How high this kernel's typical atom would be: the scale of every threshold."""
        match = np.empty(self.layout.positions)
        correlate(self.flat.y, kernel, self.flat, match)
        return typical_peak(match) or 1.0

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
        least = max(given, self.rounding if final else self.resolution)
        settings = PolishSettings(
            nonnegative=bool(options.nonnegative),
            nonnegative_kernel=bool(options.nonnegative_kernel and not held),
            free_kernel=not held,
            least_noise=float(least),
            # Events in real recordings differ a little. Fitting that away would bend the kernel.
            model_error=_MODEL_ERROR if options.baseline and not final else 0.0,
        )
        if final:
            settings = settings._replace(
                tol=_FINAL_TOL, most_noise=float(least if given else math.inf)
            )
        if greedy:
            settings = settings._replace(significance=1.0, coloured_share=0.0)
        rounds = min(options.max_iter or _ITERATIONS, _GREEDY_ROUNDS if greedy else _ITERATIONS)
        outcome = polish(self.flat, self.basis, estimate, settings, level, rounds, self.pool.stop)
        self.pool.check()
        return Candidate(estimate, outcome, self._description_length(outcome), iterations)

    def overfit_and_prune(self, candidate: Candidate, held: bool = False) -> Candidate:
        """Overfit and prune back, while that helps. It finds atoms that only pay in company."""
        for _ in range(_MOST_OVERFITS):
            if self.is_exact(candidate):
                break
            estimate = candidate.estimate.copy()
            self.polished(estimate, 0.0, 0, greedy=True, held=held)
            again = self.polished(estimate, 0.0, candidate.iterations, held=held)
            if again.score > candidate.score - self.margin:
                break
            candidate = again
        return candidate

    @property
    def margin(self) -> float:
        """Scores this close may be one kernel with a few faint atoms placed differently."""
        return 5 + 0.01 * self.samples

    def _description_length(self, outcome: Outcome) -> float:
        """Twice the nats that encode the residual, the atoms' places and their heights."""
        samples, atoms = max(self.samples, 1), max(outcome.atoms, 1)
        variance = max(outcome.innovation / samples, self.resolution**2)
        place = 2 * math.log(math.e * self.layout.positions / atoms)
        height = math.log1p(self.power / atoms / variance)
        return samples * math.log(variance) + atoms * (place + height)

    def is_exact(self, candidate: Candidate) -> bool:
        return candidate.outcome.noise <= self.resolution

    def noise(self, candidate: Candidate) -> float:
        """The noise's standard deviation, as given or as estimated."""
        given = self.options.noise
        return candidate.outcome.noise if given == "auto" else given / self.scale

    def residual(self, estimate: Estimate) -> np.ndarray:
        cells = np.empty(self.layout.cells)
        residual_of(self.flat, self.basis, estimate, cells)
        return cells

    def solution(self, candidate: Candidate) -> Solution:
        layout, (signal, kernel, weights) = self.layout, candidate.estimate
        baseline, minus_fit = np.zeros(layout.cells), np.empty(layout.cells)
        add_baseline(self.basis, weights, baseline)
        nothing = self.flat._replace(y=np.zeros(layout.cells), seen=np.ones(layout.cells))
        residual_of(nothing, self.basis, candidate.estimate, minus_fit)
        return Solution(
            signal=self.scale * crop(layout.signal(signal), self.geometry),
            kernel=kernel.reshape(self.geometry.kernel_size),
            reconstruction=self.rough_baseline - self.scale * layout.data(minus_fit),
            baseline=self.rough_baseline + self.scale * layout.data(baseline),
            noise=self.scale * self.noise(candidate),
            iterations=candidate.iterations,
            converged=self.is_exact(candidate)
            or (candidate.outcome.settled and self.options.noise != 0),
        )
