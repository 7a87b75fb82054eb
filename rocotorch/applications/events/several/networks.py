"""The fixed networks that find several kernels, and their signals, in `(S, *space)` data."""

import math

import numpy as np
import torch
from torch import Tensor

from rocotorch.applications.events import layers as architecture
from rocotorch.applications.events.pursuit_step import PursuitStep
from rocotorch.common.choices import DEFAULT_STARTS
from rocotorch.core import window
from rocotorch.solver.options import Options
from rocotorch.solver.workers import WorkerPool
from rocotorch.unrolled import assembly, description, selection, windows
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.layer import Layer
from rocotorch.unrolled.settings import Settings

_SPARSE_LAYERS = 30  # layers for every four kernels; twice as many change few answers
_PURSUIT_LAYERS = 2  # layers, after which only the best start continues
_SMOOTH = 0.7  # the cosine of neighbouring atoms; random taps stay under 0.6, pulses over 0.8


class Networks:
    """Builds and runs the networks: `PursuitStep` for smooth pulses, and else `SparseStep`."""

    def __init__(self, options: Options, pool: WorkerPool) -> None:
        self.options, self.pool = options, pool

    def _settings(self, count: int) -> Settings:
        names = "starts", "noise", "boundary", "origin", "nonnegative", "nonnegative_kernel"
        shared = {name: getattr(self.options, name) for name in names}
        shared["starts"] = shared["starts"] or DEFAULT_STARTS
        return Settings(self.options.kernel_size, "tangent", n_kernels=count, **shared)

    def _start(self, y: np.ndarray, count: int, kernels: Tensor | None = None) -> Iterate:
        return architecture.plan(self._settings(count)).start(
            torch.from_numpy(y).float()[None], 1, kernels
        )

    def _run(self, state: Iterate, layers: int, pursuit: bool) -> Iterate:
        settings, step = self._settings(state.kernel.shape[1]), PursuitStep() if pursuit else None
        layer = Layer(
            assembly.parts(
                settings, architecture.defaults(settings), rho=self.options.rho, step=step
            )
        )
        state = state._replace(admm=None, layer=0, depth=self.options.max_iter or layers)
        for _ in range(state.depth):
            self.pool.check()
            state = layer(state)
        return state

    def search(self, y: np.ndarray, count: int, guess: Tensor | None = None) -> Iterate:
        """Find `count` kernels and their signals. A `guess` gives one start its first kernels."""
        geometry, state = self.options.geometry, self._start(y, count)
        smooth = is_smooth(state.kernel)
        if guess is not None:
            state.kernel[0, : len(guess)] = window.padded(guess, state.form.geometry.kernel_size)
        if smooth:
            state = self._run(windows.cropped(state, geometry), _PURSUIT_LAYERS, pursuit=True)
            best = state.selected(description.length(state, smooth=False).argmin()[None])
            return self._run(best, 2 * _PURSUIT_LAYERS, pursuit=True)
        layers = _SPARSE_LAYERS * math.ceil(count / 4)
        state = selection.best_run(self._run(state, layers, pursuit=False))
        return _pruned(windows.cropped(state, geometry))

    def signals(self, y: np.ndarray, kernels: Tensor) -> Iterate:
        """Find the signals under these held `(K, S, *kernel_size)` kernels of unit norm."""
        state = self._start(y, len(kernels), kernels)
        if is_smooth(state.kernel):
            return self._run(state, 2 * _PURSUIT_LAYERS, pursuit=True)
        return _pruned(self._run(state, _SPARSE_LAYERS, pursuit=False))


def _pruned(state: Iterate) -> Iterate:
    """The signal without the tiny values that a smooth threshold leaves."""
    return state._replace(signal=state.signal * (state.signal.abs() > state.noise))


def is_smooth(kernels: Tensor) -> bool:
    """Whether `(B, K, S, *size)` kernels resemble their own shifts, as real pulses do."""
    energy = kernels.flatten(2).square().sum(2)
    cosines = [
        (kernels * kernels.roll(lag, axis)).flatten(2).sum(2).abs() / energy
        for axis in range(3, kernels.ndim)
        for lag in (1, 2)
        if kernels.shape[axis] > 4 * lag
    ]
    return bool(cosines) and bool(torch.stack(cosines).amax(0).median() > _SMOOTH)
