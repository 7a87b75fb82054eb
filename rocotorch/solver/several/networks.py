"""The untrained networks that find several kernels, and their signals, in `(S, *space)` data."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rocotorch.core import bank, window
from rocotorch.nn import starts
from rocotorch.nn.layers import ROCO
from rocotorch.nn.state import Iterate
from rocotorch.nn.steps.pursuit import PursuitStep
from rocotorch.noise import description
from rocotorch.solver.options import Options
from rocotorch.solver.workers import WorkerPool

_SPARSE_LAYERS = 30  # for each four kernels; twice as many change few answers
_PURSUIT_LAYERS = 2  # by then the best start leads, and it alone goes on
_STARTS = 4
_SMOOTH = 0.7  # the cosine of neighbouring atoms; random taps stay under 0.6, pulses over 0.8


class Networks:
    """Builds and runs the networks: `PursuitStep` for smooth pulses, and else `SparseStep`."""

    def __init__(self, options: Options, pool: WorkerPool) -> None:
        self.options, self.pool = options, pool

    def _network(self, count: int, layers: int, pursuit: bool) -> ROCO:
        options = self.options
        return ROCO(
            options.kernel_size,
            options.max_iter or layers,
            n_kernels=count,
            starts=options.starts or _STARTS,
            step=PursuitStep() if pursuit else None,
            rho=options.rho,
            noise=options.noise,
            boundary=options.boundary,
            origin=options.origin,
            nonnegative=options.nonnegative,
            nonnegative_kernel=options.nonnegative_kernel,
        )

    def _run(self, state: Iterate, layers: int, pursuit: bool) -> Iterate:
        network = self._network(state.kernel.shape[1], layers, pursuit)
        state = state._replace(admm=None, layer=0, depth=network.iterations)
        for layer in network.layers:
            self.pool.check()
            state = layer(state)
        return state

    def search(self, y: np.ndarray, count: int, guess: Tensor | None = None) -> Iterate:
        """Find `count` kernels and their signals. A `guess` gives one start its first kernels."""
        geometry, network = self.options.geometry, self._network(count, 1, False)
        state = network.start(torch.from_numpy(y).float()[None])
        smooth = is_smooth(state.kernel)
        if guess is not None:
            state.kernel[0, : len(guess)] = window.padded(guess, state.form.geometry.kernel_size)
        if smooth:
            state = self._run(starts.cropped(state, geometry), _PURSUIT_LAYERS, pursuit=True)
            best = starts.selected(state, description_length(state).argmin()[None])
            return self._run(best, 2 * _PURSUIT_LAYERS, pursuit=True)
        layers = _SPARSE_LAYERS * math.ceil(count / 4)
        state = starts.best_start(self._run(state, layers, pursuit=False), network.starts or 1)
        return _pruned(starts.cropped(state, geometry))

    def signals(self, y: np.ndarray, kernels: Tensor) -> Iterate:
        """Find the signals under these held `(K, S, *kernel_size)` kernels of unit norm."""
        network = self._network(len(kernels), 1, False)
        state = starts.selected(network.start(torch.from_numpy(y).float()[None]), torch.tensor([0]))
        state = starts.cropped(state, self.options.geometry)
        state = state._replace(kernel=kernels[None], form=replace(state.form, held_kernel=True))
        if is_smooth(state.kernel):
            return self._run(state, 2 * _PURSUIT_LAYERS, pursuit=True)
        return _pruned(self._run(state, _SPARSE_LAYERS, pursuit=False))


def _pruned(state: Iterate) -> Iterate:
    """Without the faint remains that a smooth threshold leaves."""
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


def description_length(state: Iterate) -> Tensor:
    """`(B,)`: the length of y's description by its atoms, kernels and residual."""
    residual, seen = state.residual(), state.data.seen
    floor, signal = (1e-3 * state.scale).square(), bank.normalized(*state.as_bank())[0].flatten(1)
    return (
        description.of_noise(residual, seen, state.form.geometry.kernel_size, floor)
        + description.of_heights(signal, description.variance(residual, seen) + floor)
        + description.of_places(signal.count_nonzero(1), signal.shape[1])
        + state.kernel[0].numel() * seen.flatten(1).sum(1).clamp_min(1).log()
    )
