"""The tangent step for ink on a plain background."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from rocotorch.applications.text import schedules
from rocotorch.core import tangent, taps, window
from rocotorch.core.convolution import local_mean
from rocotorch.core.fourier import power
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.blocks import check_one_kernel, full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Step

_FIRST_MISFIT = 0.01  # a variance, in units of the ink: what a first, rough kernel leaves
# The weight of a grey sample in the kernel's fit, which keeps that fit well posed.
_GREY_WEIGHT = 0.01
_STIFF_TAP = 0.03  # fraction of the highest tap: smaller taps get the full extra damping
_GRADIENT_STEPS = 2  # with momentum, a third adds under 0.1 dB
_TAP_FLOOR = 1e-9  # keeps a motion blur's sum positive


class _InkState(NamedTuple):
    moved: Tensor  # the signal before the prior and the shrinkage
    spectrum: Tensor  # of the data, with unobserved samples filled from the fit
    change: Tensor  # of the kernel, in the last layer
    centre: Tensor  # (B, axes): the first kernel's centroid, which holds the picture in place


class InkStep(Step):
    """A damped inverse filter for x; and after the prior, a Gauss-Newton step for h.

    It is the step of `preset="text"`. The kernel is fitted to the deblurred misfit, at the samples
    that the shrinkage is sure of: only they determine it, as grey samples can absorb any error. The
    threshold rises above 1/ρ by the noise that the filter lets through, and by the last misfit.

    Args:
        learn: Train its scalars, which `rocotorch.applications.text.schedules` lists.

    Example:
        >>> import rocotorch as rt
        >>> rt.ROCO((5, 5), preset="text", step=InkStep())(torch.rand(1, 1, 9, 9)).shape
        torch.Size([1, 1, 9, 9])
    """

    def __init__(self, learn: bool = False) -> None:
        super().__init__()
        self.config, self.gains = {"learn": learn}, schedules.Schedule(schedules.STEP, learn)

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this step."""
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a new signal. `after_prior` updates the kernel."""
        with full_precision(state.signal):
            return self._with_signal(state, self.gains.at(state))

    def after_prior(self, state: Iterate) -> Iterate:
        """Fit the background's level and the kernel to the cleaned signal."""
        with full_precision(state.signal):
            return self._with_kernel(state, self.gains.at(state))

    def _with_signal(self, state: Iterate, scalars: dict[str, Any]) -> Iterate:
        kept, fourier = state.kept(_InkState), state.fourier
        misfit = _FIRST_MISFIT if kept is None else _misfit(kept.moved, state)
        if kept is None:
            state = state.rescaled()
            kept = _fresh(state)
        signal, response = state.signal, fourier.response(state.kernel)
        gain, noise = power(response), _noise(state)
        damping = (
            scalars["damping"]
            + scalars["damping_by_noise"] * noise
            + scalars["damping_by_misfit"] * misfit
        )
        damping = damping * (1 + scalars["smoothing"] * fourier.roughness(gain))
        inverse = 1 / (gain + damping)
        target = signal - scalars["dual_weight"] * (kept.moved - signal)
        error = kept.spectrum - response * fourier.forward(target)
        moved = signal + scalars["relaxation"] * fourier.inverse(error * response.conj() * inverse)

        passed = noise * (gain * inverse.square()).mean(fourier.geometry.axes, keepdim=True)
        added = (
            scalars["threshold_by_noise"] ** 2 * passed + scalars["threshold_by_misfit"] * misfit
        )
        threshold = (state.threshold.square() + state.scale.square() * added.flatten()).sqrt()
        signal = moved * state.shrink(moved.square(), per_sample(threshold, moved))
        return state._replace(signal=signal, threshold=threshold, admm=kept._replace(moved=moved))

    def _with_kernel(self, state: Iterate, scalars: dict[str, Any]) -> Iterate:
        kept, fourier, (y, observed, _) = state.kept(_InkState), state.fourier, state.data
        assert kept is not None
        spectrum, response = fourier.forward(state.signal), fourier.response(state.kernel)
        fit = spectrum * response
        residual, axes = observed * (y - fourier.to_data(fit)), fourier.geometry.axes
        count = observed.sum(axes, keepdim=True).clamp_min(1)
        offset = scalars["offset"] * residual.sum(axes, keepdim=True) / count
        error = fourier.of_data(residual - observed * offset)
        state = state.with_offset(offset)._replace(admm=kept._replace(spectrum=fit + error))
        if state.form.held_kernel:
            return state

        damping = scalars["whitening"] + scalars["whitening_by_noise"] * _noise(state)
        whitening = response.conj() * (1 / (power(response) + damping))
        weight = 1.0 if state.certainty is None else state.certainty + _GREY_WEIGHT
        heights = state.kernel.abs()
        stiffness = 1 + scalars["stiffness"] / (1 + heights / (_STIFF_TAP * _highest(heights)))
        step = tangent.weighted_taps(
            spectrum * whitening,
            error * whitening,
            weight,
            scalars["ridge"],
            fourier,
            stiffness,
            _GRADIENT_STEPS,
        )
        kernel = state.kernel + scalars["length"] * step + scalars["momentum"] * kept.change
        if state.form.nonnegative_kernel:
            kernel = (kernel - scalars["faint"] * _highest(kernel)).clamp_min(_TAP_FLOOR)
            kernel = _centred(
                kernel, kept.centre, scalars["centring"] / (1 + scalars["centring"] ** 2) ** 0.5
            )
            size = kernel.flatten(1).sum(1)
        else:
            size = kernel.flatten(1).square().sum(1).clamp_min(_TAP_FLOOR).sqrt()
        kernel, larger = kernel / per_sample(size, kernel), per_sample(size, state.signal)
        return state._replace(
            signal=larger * state.signal,
            kernel=kernel,
            scale=size * state.scale,
            admm=_InkState(larger * kept.moved, fit + error, kernel - state.kernel, kept.centre),
        )


def _fresh(state: Iterate) -> _InkState:
    """No dual and no momentum."""
    fourier = state.fourier
    fit = fourier.forward(state.signal) * fourier.response(state.kernel)
    spectrum = fit + tangent.misfit_spectrum(fit, state.data, fourier)
    centre = [window.centroid(state.kernel.abs(), axis) for axis in fourier.geometry.axes]
    return _InkState(state.signal, spectrum, torch.zeros_like(state.kernel), torch.cat(centre, 1))


def _noise(state: Iterate) -> Tensor:
    """The square of 1/μ, which is the noise's variance, in units of the ink."""
    return per_sample((state.data.inverse_data_weight / state.scale).square(), state.signal)


def _misfit(moved: Tensor, state: Iterate) -> Tensor:
    """The mean square of what the last layer's priors changed near the ink, in units of the ink."""
    level, axes = per_sample(state.scale, moved), tuple(range(1, moved.ndim))
    nearby = local_mean((moved / level).clamp(0, 1))
    energy = (nearby * (moved - state.signal).square()).sum(axes, keepdim=True)
    return energy / (level.square() * (nearby.sum(axes, keepdim=True) + 1e-3))


def _highest(kernel: Tensor) -> Tensor:
    return per_sample(kernel.flatten(1).amax(1), kernel).clamp_min(1e-6)


def _centred(kernel: Tensor, centre: Tensor, fraction: Any) -> Tensor:
    """The kernel with its centroid moved this `fraction` of the way to `centre`, by up to one tap.

    A kernel moved by part of a tap, and a picture moved back, fit almost as well as the true pair.
    """
    for axis in range(1, kernel.ndim):
        size = kernel.shape[axis]
        shift = (fraction * (window.centroid(kernel, axis) - centre[:, axis - 1 : axis])).clamp(
            -1, 1
        )
        places = window.places(size, kernel)
        spread = (1 - (places[:, None] + shift[:, None] - places).abs()).relu()
        kernel = taps.mixed(kernel, axis, spread).clamp_min(_TAP_FLOOR)
    return kernel
