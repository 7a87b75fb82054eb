"""The first iterates: from y itself, from a given kernel, from windows of y, or from a bell."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.common import checks
from rocotorch.core import tangent, window
from rocotorch.core.edges import differenced
from rocotorch.core.fourier import Fourier
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, extend
from rocotorch.core.proximal import Factors, per_sample, rescaled, unit
from rocotorch.noise.level import typical_peak
from rocotorch.unrolled import peaks, windows
from rocotorch.unrolled.iterate import Iterate

_START_DAMPING = 0.05  # a guessed kernel is wrong by about this share of its energy
_BELL = 0.2  # the first kernel's deviation, as a share of the window, which it then just fills
_FULL_RISE = 0.9  # of the ink's height; a blur that allows this much is all but none
_STREAK = 8  # makes a bell three times narrower across than along
_FILL_SHIFTS = 1, 2, 4, 8, 16, 32  # they carry an edge 63 pixels, far beyond a kernel's reach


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


def from_frame(blank: Iterate, guess: Tensor | None) -> Iterate:
    """`FromData`, with each gap in a picture filled from its edge, so that it does not ring."""
    y, seen, _ = blank.data
    height, width = y.shape[2:]
    own = torch.arange(height * width, dtype=torch.int32, device=y.device).view(height, width)
    nearest = torch.where(seen > 0, own, -1)
    for axis, shift in itertools.product((2, 3), _FILL_SHIFTS):
        wider = F.pad(nearest, [0, 0] * (3 - axis) + [shift, shift], value=-1)
        before, after = (wider.narrow(axis, i, y.shape[axis]) for i in (0, 2 * shift))
        nearest = torch.where(nearest < 0, before.maximum(after), nearest)
    filled = y.flatten(2).gather(2, nearest.where(nearest >= 0, own).flatten(2).long()).view_as(y)
    signal = extend(filled, blank.form.geometry, mode="replicate")
    return FromData()(blank._replace(signal=signal), guess)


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
        return state._replace(
            signal=y.new_zeros(y.shape[0], self.n_kernels or channels, *grid),
            baseline=y.new_zeros(*y.shape[:2], *[1] * len(space)),
        )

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


@dataclass(frozen=True)
class FromBell:
    """Runs for ink under a shake. They begin too blurred, since a sharp kernel fits any picture.

    The first has a round Gaussian, or the guess. The others have streaks in different directions.
    """

    runs: int

    def __call__(self, blank: Iterate, guess: Tensor | None) -> Iterate:
        geometry = blank.form.geometry
        checks.kernel_fits(geometry.kernel_size, blank.data.y.shape, blank.form.held_kernel)
        runs = 1 if blank.form.held_kernel else self.runs
        kernels = self._bells(geometry, blank.kernel)[:runs].expand(
            blank.kernel.shape[0], runs, *geometry.kernel_size
        )
        kernels = torch.where(per_sample(_is_sharp(blank), kernels), blank.kernel[:, None], kernels)
        if guess is not None:
            kernels = torch.cat([guess[:, None], kernels[:, :-1]], 1)
        return with_kernel(repeated(blank, runs), kernels.flatten(0, 1))

    def _bells(self, geometry: Geometry, like: Tensor) -> Tensor:
        axes = [(window.places(k, like) - k // 2) / (_BELL * k) for k in geometry.kernel_size]
        lags = torch.meshgrid(*axes, indexing="ij")
        distances = [sum(lag.square() for lag in lags)]
        for i in range(1, self.runs):
            angle = math.pi * (i - 1) / (self.runs - 1)
            across = math.cos(angle) * lags[-1] + math.sin(angle) * lags[0] * (len(lags) > 1)
            distances.append(distances[0] + _STREAK * across.square())
        return (-torch.stack(distances) / 2).exp()  # type: ignore[arg-type]


def _is_sharp(blank: Iterate) -> Tensor:
    """`(B,)`: whether edges rise to full ink within one sample, along every axis.

    Such a picture starts from no blur, or a code's square modules could pass for the kernel.
    """
    geometry = blank.form.geometry
    slopes = differenced(blank.data, geometry).y.chunk(geometry.ndim, 1)
    return torch.stack([typical_peak(each) for each in slopes]).amin(0) > _FULL_RISE * blank.scale


@dataclass(frozen=True)
class FromStrokes:
    """Runs for ink under signed taps, from the strongest windows of y, with y deblurred by each.

    Such a window is the kernel blurred by a stroke, which the layers then take out of it.
    """

    runs: int

    def __call__(self, blank: Iterate, guess: Tensor | None) -> Iterate:
        if blank.form.held_kernel and guess is not None:
            return deblurred(blank, guess)
        state = FromWindows(self.runs, None)(blank, guess)
        signal = extend(state.data.y, state.form.geometry, mode="replicate")
        state = deblurred(state._replace(signal=signal), state.kernel)
        sign = torch.where(state.signal.pow(3).flatten(1).sum(1) < 0, -1, 1)  # ink is positive
        signal, kernel = (part * per_sample(sign, part) for part in state.factors)
        return state._replace(signal=signal.relu(), kernel=kernel)


def repeated(state: Iterate, runs: int) -> Iterate:
    """The iterate with each sample repeated, once for each of its `runs`."""
    parts = *state.factors, state.noise, state.scale, *state.data
    signal, kernel, noise, scale, *data = (part.repeat_interleave(runs, 0) for part in parts)
    return Iterate(signal, kernel, Observation(*data), noise, scale, form=state.form, runs=runs)


def with_kernel(blank: Iterate, kernel: Tensor) -> Iterate:
    """The iterate with this kernel, under the constraint on its sign and at the usual scale."""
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
