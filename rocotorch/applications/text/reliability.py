"""Selecting among the runs for a page, and checking its answer without the truth."""

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.convolution import local_mean
from rocotorch.core.operators import Geometry, crop
from rocotorch.core.proximal import per_sample, totals
from rocotorch.noise import description
from rocotorch.results.status import Status, first_met
from rocotorch.unrolled import windows
from rocotorch.unrolled.description import length
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.selection import Selection, best_run, with_baseline_in_signal

# These were set on training digits, block codes and photographs.
_LEGIBLE = 0.05  # of the ink's height: digits with a larger error seldom pass 27 dB
_FAINTEST = 4  # deviations of the noise; the peaks of a blank page stay below this
_GREYEST = 1.7  # grey samples for each one of ink; the smallest legible print has 1.5
_MOST_SHADED = 0.04  # of the ink. Strokes have thin grey edges, and a photograph wide grey areas
_GREY, _WIDE = (0.1, 0.8), 0.9  # of the ink's height; and of a sample's neighbours


@torch.no_grad()
def of_ink(answer: Iterate) -> np.ndarray:
    """The `Status` of each page: is there ink, is it on a plain ground, and is its error small?"""
    values = _inkiness(answer.rescaled())
    grey = ((values > _GREY[0]) & (values < _GREY[1])).to(values.dtype)
    shaded = totals(local_mean(local_mean(grey)) > _WIDE) / totals(values).clamp_min(1e-6)
    highest = local_mean(answer.data.y).flatten(1).abs().amax(1)
    blank = highest <= _FAINTEST * answer.noise / 3 ** (answer.form.geometry.ndim / 2) + 1e-5
    tests = {
        Status.NO_SIGNAL: blank,
        Status.NOT_INK: (shaded > _MOST_SHADED) | (_greyness(values) > _GREYEST),
        Status.AMBIGUOUS: ~(ink_error(answer) <= _LEGIBLE),
    }
    return first_met(tests)


def ink_error(state: Iterate) -> Tensor:
    """`(B,)`: the error to expect, as a share of the ink's height.

    Samples that are plainly ground or ink are exact. The rest carry the misfit, as the kernel
    amplifies it; a wrong kernel leaves more of both.
    """
    state = state.rescaled()
    misfit = description.variance(state.residual(), state.data.seen).maximum(state.noise.square())
    energy = state.kernel.flatten(1).square().sum(1) * state.scale.square()
    beyond_noise = misfit.sqrt() / state.noise.clamp_min(1e-4)  # that part does not average out
    return (misfit / energy * _greyness(_inkiness(state)) * beyond_noise.clamp_min(1)).sqrt()


def _inkiness(state: Iterate) -> Tensor:
    """The signal from 0 for ground to 1 for ink, and zero where y was not seen."""
    values = crop(state.signal, state.form.geometry) / per_sample(state.scale, state.signal)
    return state.data.seen * values.clamp(0, 1)


def _greyness(values: Tensor) -> Tensor:
    return totals(4 * values * (1 - values)) / totals(values).clamp_min(1e-6)


class Ink(Selection):
    """The best run, with a verdict on whether it is ink on a ground."""

    def __init__(self, moves_kernel: bool) -> None:
        self.moves_kernel = moves_kernel

    def cost(self, state: Iterate) -> Tensor:
        # The right kernel hardly shortens a code's description, but it removes the grey values.
        return ink_error(state) if state.form.nonnegative_kernel else length(state)

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        state = best_run(state, self.cost)
        if state.form.geometry.kernel_size != geometry.kernel_size:
            state = windows.cropped(state, geometry)
        return with_baseline_in_signal(state) if state.form.nonnegative_kernel else state

    def status(self, answer: Iterate) -> np.ndarray:
        return of_ink(answer)


class Print(Selection):
    """The only run, with a check of whether its kernel explains the photograph."""

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        return with_baseline_in_signal(state)
