"""Answers on their way out: one problem's, and a whole batch's."""

from typing import NamedTuple

import numpy as np

from rocotorch.solver.options import Options


class Solution(NamedTuple):
    """One problem's answer, in the data's own units."""

    signal: np.ndarray  # (C, *space)
    kernel: np.ndarray
    reconstruction: np.ndarray
    baseline: np.ndarray
    noise: float
    iterations: int
    converged: bool
    truncated: bool = False  # the kernel seems to go on past its window


class Solutions(NamedTuple):
    """The same fields, with a leading axis of problems."""

    signal: np.ndarray
    kernel: np.ndarray
    reconstruction: np.ndarray
    baseline: np.ndarray
    noise: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray
    truncated: np.ndarray

    @classmethod
    def empty(cls, y: np.ndarray, kernel_size: tuple[int, ...]) -> "Solutions":
        signal, fit, baseline = (np.zeros(y.shape, y.dtype) for _ in range(3))
        scalars = [np.zeros(len(y), kind) for kind in (float, np.int64, bool, bool)]
        return cls(signal, np.zeros((len(y), *kernel_size)), fit, baseline, *scalars)

    def put(self, index: int, solution: Solution) -> None:
        for field, value in zip(self, solution, strict=True):
            field[index] = value

    def fix_scale_and_sign(self, options: Options) -> None:
        """Settle the factor that x and h could trade."""
        taps = self.kernel.reshape(len(self.kernel), -1)
        gain = taps.sum(1) if options.nonnegative_kernel else np.linalg.norm(taps, axis=1)
        if not (options.nonnegative or options.nonnegative_kernel):
            merit = taps != 0 if options.method == "paper" else np.abs(taps)
            gain *= np.sign(taps[np.arange(len(taps)), merit.argmax(1)])
        taps /= gain[:, None]
        self.signal.reshape(len(gain), -1)[...] *= gain[:, None]

    def misfits(self, y: np.ndarray, has_baseline: bool) -> tuple[np.ndarray, np.ndarray]:
        """The relative residual, and the unfitted share of the energy above the baseline."""
        y = y.reshape(len(y), -1)
        unit, missing = np.maximum(np.fmax.reduce(y, 1), -np.fmin.reduce(y, 1)), np.isnan(y)
        unit[unit == 0] = 1
        scratch = np.empty_like(y)

        def energy(less: np.ndarray | float) -> np.ndarray:
            np.divide(np.subtract(y, less, out=scratch), unit[:, None], out=scratch)
            scratch[missing] = 0
            return np.einsum("ij,ij->i", scratch, scratch, dtype=np.float64)

        total, error = energy(0.0), energy(self.reconstruction.reshape(y.shape))
        events = energy(self.baseline.reshape(y.shape)) if has_baseline else total
        return np.sqrt(error / np.maximum(total, 1)), error / (events + 1e-10 * total + 1e-300)
