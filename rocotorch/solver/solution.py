"""`Task`, which a solver is given; `Solution`, which it returns; and `Solutions`, a batch's."""

from typing import Any, NamedTuple

import numpy as np

from rocotorch.core.operators import crop
from rocotorch.results.status import Status
from rocotorch.solver.options import Options
from rocotorch.solver.workers import WorkerPool

_SAFE = 1e9  # peaks within this factor of one can be squared in single precision


class Task(NamedTuple):
    """One problem, with all that is needed to solve it."""

    y: np.ndarray  # (C, *space), with NaN where missing
    precision: float  # of y's values
    options: Options
    pool: WorkerPool
    known: np.ndarray | None = None  # a kernel to hold
    initial: np.ndarray | None = None  # or one to try first
    device: Any = "cpu"  # where the user's data was

    @property
    def has_signal(self) -> bool:
        """Whether any sample is known and not zero."""
        return bool((np.abs(self.y) > 0).any())


class Solution(NamedTuple):
    """One problem's answer, in the data's own units."""

    signal: np.ndarray  # (C, *grid); or (C, *space), where its margins were not kept
    kernel: np.ndarray
    reconstruction: np.ndarray  # (C, *space)
    baseline: np.ndarray
    noise: float
    iterations: int
    converged: bool
    status: Status = Status.OK
    outliers: np.ndarray | bool = False
    # The least-squares problem that it solves, for the gradient.
    weight: np.ndarray | None = None  # of each sample, if they differ; zero for those left out
    ridge: float = 0.0  # on the signal, as a fraction of the kernel's energy
    held_kernel: bool = False
    route: str = ""  # set by a shortcut, or else by the table of routes
    clutter: np.ndarray | float = 0.0  # interference that was subtracted before the events' fit


class Solutions(NamedTuple):
    """The fields of `Solution` for a whole batch, each with a leading axis of problems."""

    signal: np.ndarray
    kernel: np.ndarray
    reconstruction: np.ndarray
    baseline: np.ndarray
    noise: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray
    status: np.ndarray
    outliers: np.ndarray
    weight: np.ndarray  # of arrays and Nones
    ridge: np.ndarray
    held_kernel: np.ndarray
    route: np.ndarray
    clutter: np.ndarray

    @classmethod
    def empty(cls, y: np.ndarray, options: Options) -> "Solutions":
        """Blank answers for `(B, C, *space)` data."""
        count, (signal, kernel) = len(y), options.shapes(y.shape[1:])
        return cls(
            signal=np.zeros((count, *signal), y.dtype),
            kernel=np.zeros((count, *kernel)),
            reconstruction=np.zeros(y.shape, y.dtype),
            baseline=np.zeros(y.shape, y.dtype),
            noise=np.zeros(count),
            iterations=np.zeros(count, np.int64),
            converged=np.zeros(count, bool),
            status=np.full(count, Status.OK),
            outliers=np.zeros(y.shape, bool),
            weight=np.full(count, None),
            ridge=np.zeros(count),
            held_kernel=np.zeros(count, bool),
            route=np.full(count, "exact", object),  # that shortcut alone fills in its own answers
            clutter=np.zeros(y.shape, y.dtype),
        )

    def put(self, index: int, solution: Solution, options: Options) -> None:
        """Store one problem's answer."""
        whole = solution.signal.shape[1:] == self.signal.shape[2:]
        signal = self.signal if whole else crop(self.signal, options.geometry)
        # Under n_kernels="auto", the kernels that were not needed stay zero.
        signal[index, : len(solution.signal)] = solution.signal
        self.kernel[index, : len(solution.kernel)] = solution.kernel
        for field, value in zip(self[2:], solution[2:], strict=True):
            if field.ndim < 3 or np.asarray(value).any():  # unwritten zeros take no memory
                field[index] = value
        if not solution.converged and options.tol > 0:
            exact = options.method == "roco" and options.prior == "sparse" and options.noise == 0
            self.status[index] = Status.NOT_EXACT if exact else Status.NOT_CONVERGED

    def fix_scale_and_sign(self, options: Options) -> None:
        """Scale and sign each kernel by the conventions, and its signal the opposite way."""
        taps = self.kernel.reshape(len(self.kernel), -1)
        gain = taps.sum(1) if options.nonnegative_kernel else np.linalg.norm(taps, axis=1)
        if not (options.nonnegative or options.nonnegative_kernel):
            merit = taps != 0 if options.method == "paper" else np.abs(taps)
            gain *= np.sign(taps[np.arange(len(taps)), merit.argmax(1)])
        taps /= gain[:, None]
        self.signal.reshape(len(gain), -1)[...] *= gain[:, None]

    def _unfitted(self, y: np.ndarray) -> np.ndarray:
        unfitted = np.isnan(y)
        for i, weight in enumerate(self.weight):
            if weight is not None:
                unfitted[i] |= weight == 0
        return unfitted

    def misfit(self, y: np.ndarray) -> np.ndarray:
        """y − reconstruction − clutter, with NaN at the samples that were not fitted.

        An outlier has NaN too, unless the events explain most of it: they cannot be measured
        without the samples that they were fitted to.
        """
        misfit = y - self.reconstruction - self.clutter
        unexplained = np.abs(misfit) > np.abs(self.reconstruction - self.baseline)
        misfit[self._unfitted(y) | (self.outliers & unexplained)] = np.nan
        return misfit

    def residual(self, y: np.ndarray) -> np.ndarray:
        """‖y − reconstruction‖ / ‖y‖ for each problem, over the samples that were fitted."""
        fit, unfitted, axes = self.reconstruction, self._unfitted(y), tuple(range(1, y.ndim))
        if unfitted.any():
            y, fit = np.where(unfitted, 0, y), np.where(unfitted, 0, fit)
        peak = np.maximum(y.max(axes, keepdims=True), -y.min(axes, keepdims=True))
        peak[peak == 0] = 1
        if peak.max() > _SAFE or peak.min() < 1 / _SAFE:
            y, fit = y / peak, fit / peak
        squares = y - fit
        misfit, size = (np.square(part, out=squares).sum(axes, float) for part in (squares, y))
        return np.sqrt(misfit / np.where(size > 0, size, 1))
