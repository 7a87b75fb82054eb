"""The tangent step for sparse signals, with one kernel or several."""

from typing import NamedTuple

from torch import Tensor

from rocotorch.core import bank
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.blocks import Gains, full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Step

# Each pair holds a value in the first layer and in the last, near those that training finds.
_FILTER_DAMPING = 0.02, 0.5  # of the inverse filter; late layers must not magnify the noise
_DAMPING_BY_NOISE = 1.0, 1.0  # times the residual's power over an atom's
_ATOM_SIGMAS = 2.5, 3.5  # standard deviations of the residual that an atom must reach
_DUAL_WEIGHT = 0.45, 0.85  # below one, so that the errors of earlier kernels decay in the dual
# The signal follows the kernel, so a longer step on the kernel is faster.
_KERNEL_RELAXATION = 1.8, 1.1
_SPARSE_KERNEL_DAMPING = 0.02, 0.02  # of the signal's energy
_SCHEDULES = (
    _FILTER_DAMPING,
    _DAMPING_BY_NOISE,
    _ATOM_SIGMAS,
    _DUAL_WEIGHT,
    _KERNEL_RELAXATION,
    _SPARSE_KERNEL_DAMPING,
)


class _Carried(NamedTuple):
    dual: Tensor
    spectra: Tensor  # of the data, with unobserved samples filled from the fit


class SparseStep(Step):
    """A damped inverse filter and a threshold for x, and then least squares for h.

    It is the step of `method="tangent"` under `starts` or `n_kernels`. The threshold and the
    damping follow the residual, so it needs no estimate of the noise. It fits a constant offset.

    Args:
        learn: Train its six scalars: two dampings of the inverse filter, the threshold's multiple
            of the residual, the dual's weight, and the length and damping of the kernel's step.

    Example:
        >>> import rocotorch as rt, torch
        >>> rt.ROCO(5, 8, step=SparseStep(), starts=2)(torch.rand(2, 1, 50)).shape
        torch.Size([2, 1, 50])
    """

    def __init__(self, learn: bool = False) -> None:
        super().__init__()
        self.config, self.gains = {"learn": learn}, Gains(len(_SCHEDULES), learn)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a new signal, and with new kernels unless those are held."""
        with full_precision(state.signal):
            return self._advance(state)

    def _advance(self, state: Iterate) -> Iterate:
        typical = [first * (last / first) ** state.progress for first, last in _SCHEDULES]
        damping, by_noise, significance, dual_weight, relaxation, ridge = self.gains(
            typical, state.signal
        )
        (signal, kernels), fourier = state.as_bank(), state.fourier
        if state.form.held_kernel:  # it comes at the user's scale, and the threshold needs norm one
            signal, kernels = bank.normalized(signal, kernels)
        filters = bank.Bank.of(kernels, fourier)
        kept = state.kept(_Carried)
        if kept is None:
            state, residual = state.with_residual(state.residual())
            fit = filters.blur(fourier.forward(signal))
            carried = _Carried(0 * signal, fit + fourier.of_data(state.by_sensor(residual)))
        else:
            carried = kept

        target = signal - carried.dual
        misfit = carried.spectra - filters.blur(fourier.forward(target))
        damping = damping + by_noise * (state.noise / state.scale).square()
        moved = target + fourier.inverse(filters.deblur(misfit, damping))

        # At first the residual is the whole of y, and says nothing of the noise.
        floor = significance * state.noise * (0.3 if kept is None else 1)
        threshold = per_sample((state.threshold.square() + floor.square()).sqrt(), moved)
        # Kernels that share a sensor also share each event's misfit, so their responses are lower.
        threshold = threshold / max(kernels.shape[1] / kernels.shape[2], 1) ** 0.5
        signal = moved.relu() if state.form.nonnegative else moved
        signal = signal * state.shrink(signal.square(), threshold)

        spectra = fourier.forward(signal)
        fit = filters.blur(spectra)
        residual = state.data.seen * (state.data.y - fourier.to_data(fit).flatten(1, 2))
        state, residual = state.with_residual(residual)
        misfit = fourier.of_data(state.by_sensor(residual))
        if not state.form.held_kernel:
            kernels = kernels + relaxation * bank.kernel_step(spectra, misfit, ridge, fourier)
            kernels = kernels.clamp_min(1e-12) if state.form.nonnegative_kernel else kernels
        state = state._replace(admm=_Carried(dual_weight * (moved - signal), fit + misfit))
        return state.with_bank(*bank.normalized(signal, kernels))
