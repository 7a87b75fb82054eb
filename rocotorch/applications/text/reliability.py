"""Selecting among the runs for a page, and checking its answer without the truth."""

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.convolution import local_mean
from rocotorch.core.operators import Geometry, crop, extend
from rocotorch.core.proximal import per_sample, totals
from rocotorch.noise import description
from rocotorch.pictures import blending, frames, reliability
from rocotorch.results.status import Status, first_met
from rocotorch.unrolled import windows
from rocotorch.unrolled.description import length
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.selection import Selection, best_run, with_baseline_in_signal
from rocotorch.unrolled.settings import Settings

# These were set on training digits, block codes and photographs.
_LEGIBLE_ERROR = 0.05  # fraction of the ink's height: digits with a larger error seldom pass 27 dB
# Standard deviations of the noise; the peaks of a blank page stay below this.
_BLANK_PAGE_SIGMAS = 4
_MOST_GREYNESS = 1.7  # grey pixels for each pixel of ink; the smallest legible print has 1.5
# Fraction of the ink. Strokes have thin grey edges, and a photograph wide grey areas.
_MOST_SHADED = 0.04
_SOFTEST_INK, SOFTEST_PRINT = 0.28, 0.4  # `edge_softness`; nine in ten right answers stay below
_GHOSTED_PRINT = 0.5  # and 97 in 100 below this
_ENOUGH_PIXELS = 64**2  # about the smallest training scene; fewer pixels say little about a blur
_AMPLE_PIXELS = 200**2  # in a larger picture, soft edges are more often scenery than a wrong kernel
_SHARP_TAP = 0.6, 0.85  # of the kernel in one tap: from a blur, to no blur at all
_CONVERGED_DEPTH = 6  # layers; with fewer, the misfit shows an unfinished solve and not a wrong one
_INK_TOLERANCE = 0.05, 0.07  # see `blending.Tolerance`; JPEG at quality 80 leaves about the first
_FITTING_AREA = 0.65, 0.9  # the mean weight of the answer: from no trust in the model to full trust
_GREY_RANGE, _GREY_NEIGHBOURS = (0.1, 0.8), 0.9  # of the ink's height; and of a sample's neighbours


@torch.no_grad()
def of_ink(answer: Iterate, legible_error: float = _LEGIBLE_ERROR) -> np.ndarray:
    """The `Status` of each page: has it ink, on a plain background, and is its error small?"""
    tests = {
        Status.NO_SIGNAL: _is_blank(answer),
        Status.NOT_INK: _unlikeness_to_ink(answer) > 1,
        Status.AMBIGUOUS: ~(ink_error(answer) <= legible_error),
    }
    return first_met(tests)


def _is_blank(answer: Iterate) -> Tensor:
    highest = local_mean(answer.data.y).flatten(1).abs().amax(1)
    return (
        highest <= _BLANK_PAGE_SIGMAS * answer.noise / 3 ** (answer.form.geometry.ndim / 2) + 1e-5
    )


def _unlikeness_to_ink(answer: Iterate) -> Tensor:
    """`(B,)`: how much grey the answer has. It is above one for what cannot be ink."""
    values = _inkiness(answer.rescaled()).detach()
    grey = ((values > _GREY_RANGE[0]) & (values < _GREY_RANGE[1])).to(values.dtype)
    shaded = totals(local_mean(local_mean(grey)) > _GREY_NEIGHBOURS) / totals(values).clamp_min(
        1e-6
    )
    return (shaded / _MOST_SHADED).maximum(_greyness(values) / _MOST_GREYNESS)


def ink_error(state: Iterate) -> Tensor:
    """`(B,)`: the error to expect, as a fraction of the ink's height.

    Samples that are plainly background or ink are exact. The rest carry the misfit, as the kernel
    amplifies it; a wrong kernel leaves more of both.
    """
    state = state.rescaled()
    misfit = description.variance(state.residual(), state.data.seen).maximum(state.noise.square())
    energy = state.kernel.flatten(1).square().sum(1) * state.scale.square()
    beyond_noise = misfit.sqrt() / state.noise.clamp_min(1e-4)  # that part does not average out
    return (misfit / energy * _greyness(_inkiness(state)) * beyond_noise.clamp_min(1)).sqrt()


def _inkiness(state: Iterate) -> Tensor:
    """The signal from 0 for background to 1 for ink, and zero where y was not observed."""
    values = crop(state.signal, state.form.geometry) / per_sample(state.scale, state.signal)
    return state.data.seen * values.clamp(0, 1)


def _greyness(values: Tensor) -> Tensor:
    return totals(4 * values * (1 - values)) / totals(values).clamp_min(1e-6)


class Ink(Selection):
    """The best run, with a check of whether it is ink on a plain background."""

    def __init__(self, settings: Settings, legible_error: float = _LEGIBLE_ERROR) -> None:
        self.legible_error = legible_error
        self.moves_kernel = not settings.nonnegative_kernel
        # Under signed taps the input is no estimate of x. The paper's step is far from converged.
        self.blends = settings.nonnegative_kernel and settings.method not in ("roco", "paper")

    def cost(self, state: Iterate) -> Tensor:
        # The right kernel hardly shortens a code's description, but it removes the grey values.
        return ink_error(state) if state.form.nonnegative_kernel else length(state)

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        state = best_run(state, self.cost)
        if state.form.geometry.kernel_size != geometry.kernel_size:
            state = windows.cropped(state, geometry)
        return with_baseline_in_signal(state) if state.form.nonnegative_kernel else state

    def status(self, answer: Iterate) -> np.ndarray:
        weights = self.trust(answer)
        own = of_ink(answer, self.legible_error)
        return (
            own if weights is None else reliability.of_answers(answer, weights, own, _SOFTEST_INK)
        )

    def trust(self, answer: Iterate) -> Tensor | None:
        if answer.depth < _CONVERGED_DEPTH or not self.blends:
            return None
        is_ink = 1 - _ramp(_unlikeness_to_ink(answer), 1, 1.5)
        # The ink prior can draw any grey as dots, which the blur hides. So only the part of the
        # change that shows in the data counts.
        state, geometry = answer.rescaled(), answer.form.geometry
        y, observed, _ = state.data
        change = extend(observed * (crop(state.signal, geometry) - y), geometry)
        visible = observed * state._replace(signal=change).fit()
        weights = blending.weights(visible, state.residual(), observed, state.noise, _INK_TOLERANCE)
        # One background and one ink level hold for the whole picture, or else nowhere.
        fitting = totals(weights * observed) / totals(observed).clamp_min(1)
        return per_sample(is_ink * _ramp(fitting, *_FITTING_AREA), weights) * weights


class Print(Selection):
    """The only run, with a check of whether its kernel explains the photograph."""

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        return with_baseline_in_signal(state)

    def status(self, answer: Iterate) -> np.ndarray:
        tests = {
            Status.INTERLACED: frames.were_interlaced(answer),
            Status.NO_SIGNAL: _is_blank(answer),
            Status.SHARP: reliability.is_impulse(answer.kernel),
        }
        return reliability.of_answers(answer, self.trust(answer), first_met(tests), SOFTEST_PRINT)

    def trust(self, answer: Iterate) -> Tensor:
        # A sharp picture comes back as it was.
        is_blurred = 1 - _ramp(answer.kernel.flatten(1).amax(1), *_SHARP_TAP)
        # An answer that keeps grey ghosts often has a wrong kernel, and half of it seldom does
        # harm.
        softness = reliability.edge_softness(crop(answer.signal, answer.form.geometry))
        pixels = totals(answer.data.seen).clamp_min(1)
        doubt = _ramp(softness, SOFTEST_PRINT, _GHOSTED_PRINT) * (_AMPLE_PIXELS / pixels).clamp_max(
            1
        )
        weight = is_blurred * (1 - doubt / 2) * (pixels / _ENOUGH_PIXELS).clamp_max(1)
        return per_sample(weight, answer.signal) * blending.weights_of(answer)


def _ramp(values: Tensor, low: float, high: float) -> Tensor:
    """Zero up to `low`, and one from `high` on."""
    return ((values - low) / (high - low)).clamp(0, 1)
