"""The first iterates: from y itself, from a given kernel, or from windows of y."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from rocotorch.common import checks
from rocotorch.core import tangent, window
from rocotorch.core.fourier import Fourier
from rocotorch.core.iteration import Observation
from rocotorch.core.proximal import Factors, rescaled, unit
from rocotorch.unrolled import peaks, windows
from rocotorch.unrolled.iterate import Iterate

_START_DAMPING = 0.05  # a guessed kernel is wrong by about this fraction of its energy


class Start(Protocol):
    """A way to begin."""

    def __call__(self, blank: Iterate, guess: Tensor | None) -> Iterate:
        """The first iterate, from a `blank` one, in which x is y and h is an impulse.

        `guess` is a kernel to begin from. If `blank.form` holds the kernel, it is the known one.
        """


@dataclass(frozen=True)
class FromData:
    """One run: from y and an impulse, or from y deblurred by the guess."""

    empty_signal: bool = False  # the paper's iteration begins at Z = 0

    def __call__(self, blank: Iterate, guess: Tensor | None) -> Iterate:
        if guess is not None:
            return deblurred(blank, guess)
        return blank._replace(signal=torch.zeros_like(blank.signal)) if self.empty_signal else blank


@dataclass(frozen=True)
class FromWindows:
    """Several runs for each sample, with no signal yet, from the strongest windows of y.

    A guess takes the first run. A known kernel needs only that one, and no wider window.
    """

    runs: int
    n_kernels: int | None

    def __call__(self, blank: Iterate, guess: Tensor | None) -> Iterate:
        form, (_, channels, *space) = blank.form, blank.data.y.shape
        checks.kernel_fits(form.geometry.kernel_size, space)
        if form.held_kernel and guess is not None:
            state = blank._replace(kernel=guess)
        else:
            wide = windows.widened(form.geometry, space)
            kernels = window.padded(self._kernels(blank, guess), wide.kernel_size)
            state = repeated(blank, self.runs)._replace(
                kernel=kernels[:, 0, 0] if self.n_kernels is None else kernels,
                form=replace(form, geometry=wide),
            )
        y, grid = state.data.y, state.form.geometry.grid(space)
        state = state._replace(
            signal=y.new_zeros(y.shape[0], self.n_kernels or channels, *grid),
            baseline=y.new_zeros(*y.shape[:2], *[1] * len(space)),
        )
        return state.rescaled() if form.held_kernel else state

    def _kernels(self, blank: Iterate, guess: Tensor | None) -> Tensor:
        """`(B·runs, K, S, *kernel_size)`, at unit norm."""
        form, y = blank.form, blank.data.y.unsqueeze(2 if self.n_kernels is None else 1)
        kernels = peaks.first_kernels(y, form.geometry, self.runs, self.n_kernels or 1)
        if guess is not None:
            kernels = torch.cat([guess.reshape(kernels[:, :1].shape), kernels[:, :-1]], 1)
        taps = kernels.flatten(0, 2).flatten(1)
        if form.nonnegative_kernel and not form.nonnegative:
            taps = torch.where((taps * taps.abs()).sum(1, keepdim=True) < 0, -taps, taps)
        taps = unit(taps, torch.ones_like(taps), form.nonnegative_kernel)
        return taps.view(-1, *kernels.shape[2:])


def repeated(state: Iterate, runs: int) -> Iterate:
    """The iterate with each sample repeated, once for each of its `runs`."""
    parts = *state.factors, state.noise, state.scale, *state.data
    signal, kernel, noise, scale, *data = (part.repeat_interleave(runs, 0) for part in parts)
    return Iterate(signal, kernel, Observation(*data), noise, scale, form=state.form, runs=runs)


def with_kernel(blank: Iterate, kernel: Tensor) -> Iterate:
    """The iterate with this kernel, under the constraint on its sign and at the typical scale."""
    form = blank.form
    if not form.held_kernel:  # a measured kernel keeps the faint negative taps of its noise
        taps = unit(kernel.flatten(1), blank.kernel.flatten(1), form.nonnegative_kernel)
        kernel = taps.view_as(blank.kernel)
    kernel = rescaled(Factors(blank.signal, kernel), form.nonnegative_kernel).kernel
    return blank._replace(kernel=kernel)


def deblurred(blank: Iterate, kernel: Tensor) -> Iterate:
    """The iterate with this kernel, and with y deblurred by a Wiener filter as its signal."""
    state, geometry = with_kernel(blank, kernel), blank.form.geometry
    signal, fourier = state.signal, Fourier.periodic(state.signal.shape[2:], geometry)
    response = fourier.response(state.kernel)
    step = tangent.signal_step(signal, response, state.data, _START_DAMPING, fourier)
    return state._replace(signal=signal + step)
