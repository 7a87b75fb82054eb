"""The preconditioned step, as a module. `rocotorch.core.preconditioned` has its equations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from rocotorch.common import checks
from rocotorch.core import preconditioned, small_fourier
from rocotorch.core.fourier import Fourier, power
from rocotorch.core.proximal import lifted_distance, norms, per_sample
from rocotorch.unrolled.blocks import Scalars, check_one_kernel, full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Step

# These suit sparse spikes, and each preset has its own. σ² is the mean square of the residual, in
# units of `Iterate.scale`.
STEP_SCALARS = {
    "initial_variance": 0.01,  # σ² in the first layer, before there is a fit to measure
    "noise_weight": 0.3,  # of the noise's variance, which is added to σ²
    "damping": 0.1,  # ε M
    "damping_by_variance": 2.0,  # ρ/μ, as a multiple of ρ σ²
    "smoothing": 0.001,  # how much more the damping is at high frequencies
    "relaxation": 1.0,  # the factor on δx
    "dual_weight": 0.7,  # below one, the dual forgets the errors of earlier kernels
    "threshold": 0.1,  # its floor at ρ = 1
    "threshold_by_variance": 3.5,  # in standard deviations of the filtered residual
    "ridge": 0.05,  # 1/b, as a multiple of the diagonal of T
    "kernel_relaxation": 1.5,  # the factor on δh
    "momentum": 0.2,  # of the kernel
    "tap_threshold": 0.01,  # times σ and the highest tap: subtracted from non-negative taps
    "offset_rate": 0.5,  # the fraction of the residual's mean that moves into the baseline
}


class _Constants(NamedTuple):
    """What is the same in every layer. The first layer computes it."""

    fourier: Fourier
    roughness: Tensor
    averaging: Tensor  # one over the number of observed samples in each channel


class StepState(NamedTuple):
    """What the step passes to the next layer's."""

    unprojected: Tensor  # x + δx, before the priors; the dual is this minus the signal
    velocity: Tensor  # the kernel's last change
    constants: _Constants


class PreconditionedStep(Step):
    """The Z step of the lifted ADMM under a weighted norm: `method="preconditioned"`.

    It updates the kernel by damped least squares and the signal by a damped inverse filter. The
    layer's priors are then the Q step. It estimates the noise and a constant offset from the
    residual. ρ is the ADMM penalty: it multiplies the damping that the noise calls for, and divides
    the square of the threshold.

    Args:
        learn: Train its scalars.
        scalars: Values to use in place of the defaults, by name. The manual lists them.
        gradient_steps: Conjugate-gradient steps in the kernel's update.

    Example:
        >>> import rocotorch as rt
        >>> step = PreconditionedStep(scalars={"momentum": 0.5})
        >>> rt.UnrolledROCO(5, 3, step=step)(torch.rand(2, 1, 50)).shape
        torch.Size([2, 1, 50])
    """

    def __init__(
        self, learn: bool = False, scalars: dict[str, float] | None = None, gradient_steps: int = 3
    ) -> None:
        super().__init__()
        checks.count("gradient_steps", gradient_steps)
        self.scalars, self.gradient_steps = Scalars(STEP_SCALARS, scalars, learn), gradient_steps
        self.config: dict[str, Any] = {
            "learn": learn,
            "scalars": scalars,
            "gradient_steps": gradient_steps,
        }

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this step."""
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with h + δh and x + δx, and with the threshold for its priors."""
        with full_precision(state.signal):
            return self._z_step(state, self.scalars(state.signal))

    def _z_step(self, state: Iterate, c: dict[str, Any]) -> Iterate:
        last = state.kept(StepState)
        state = state.rescaled() if last is None or state.form.held_kernel else state
        (x, h), (y, mask, noise) = state.factors, state.data
        fourier, roughness, averaging = constants = last.constants if last else _constants(state)
        scale, axes = per_sample(state.scale, x), fourier.geometry.axes
        rho = scale / per_sample(state.threshold, x)

        X, H = fourier.forward(x), fourier.response(h)
        Fit = X * H
        residual = mask * (y - fourier.to_data(Fit))
        variance = c["noise_weight"] * (per_sample(noise, x) / scale).square()
        if last is None:
            dual, velocity = torch.zeros_like(x), torch.zeros_like(h)
            variance = variance + c["initial_variance"]
        else:
            dual, velocity = c["dual_weight"] * (last.unprojected - x), last.velocity
            rate = (c["offset_rate"] * averaging).minimum(averaging)  # above one it could diverge
            offset = rate * residual.sum(axes, keepdim=True)
            state, residual = state.with_offset(offset), residual.addcmul(mask, offset, value=-1)
            energy = averaging * residual.square().sum(axes, keepdim=True)
            variance = variance + (energy.mean(1, keepdim=True) / scale.square()).clamp_max(1)

        damping = c["damping"] + c["damping_by_variance"] * rho * variance
        damping = damping * (1 + c["smoothing"] * roughness)
        D, E = preconditioned.denominator(H, damping), fourier.of_data(residual)
        Dual = fourier.forward(dual)

        if last is not None and not state.form.held_kernel:
            moved = h + self.kernel_change(state, X, E + H * Dual, D, last, variance, c)
            size = _magnitude(moved, state)
            h = moved / size
            velocity = h - state.kernel
            # x takes the scale that h gives up. E and D are then recomputed for the new kernel.
            size = size.unsqueeze(1).clamp(0.5, 2.0)
            x, scale, H = size * x, size * scale, fourier.response(h)
            D, E = preconditioned.denominator(H, damping), E + Fit + H * size * (Dual - X)
        else:
            E = E + H * Dual

        x = x + fourier.inverse(preconditioned.signal_update(H, E, D, c["relaxation"]))
        filtered = variance * (power(H) * D.square()).mean(axes, keepdim=True)
        squared = c["threshold"] ** 2 + c["threshold_by_variance"] ** 2 * filtered
        threshold = scale * (squared / rho).sqrt()
        return state._replace(
            signal=state.shrunk(x, threshold),
            kernel=h,
            scale=scale.flatten(),
            threshold=threshold.flatten(),
            admm=StepState(x, velocity, constants),
        )

    def kernel_change(
        self,
        state: Iterate,
        X: Tensor,
        E: Tensor,
        D: Tensor,
        last: StepState,
        variance: Tensor,
        c: dict[str, Any],
    ) -> Tensor:
        """δh with momentum, limited so that a non-negative kernel stays so."""
        h, steps = state.kernel, self.gradient_steps
        delta = preconditioned.kernel_update(X, E, D, c["ridge"], last.constants.fourier, steps)
        change = c["kernel_relaxation"] * delta + c["momentum"] * last.velocity
        if not state.form.nonnegative_kernel:
            return change
        moved, sigma = h + change, variance.squeeze(1).clamp_min(1e-12).sqrt()
        cut = (c["tap_threshold"] * sigma).tanh() * h.amax(state.form.geometry.axes, keepdim=True)
        return (moved - cut).maximum(1e-3 * h + 1e-12) - h  # the floor keeps the sum positive

    def residuals(self, before: Iterate, after: Iterate) -> tuple[Tensor, Tensor] | None:
        """‖Z − Q‖, which is the change in the dual; and ‖Q − the last Q‖."""
        if (last := after.kept(StepState)) is None:
            return None
        earlier = before.kept(StepState)
        dual = 0 if earlier is None else earlier.unprojected - before.signal
        primal = norms(last.unprojected - after.signal - dual) * norms(after.kernel)
        return primal, lifted_distance(after.factors, before.factors)


def _constants(state: Iterate) -> _Constants:
    fourier = small_fourier.fastest(state.fourier, state.signal)
    count = state.data.seen.sum(fourier.geometry.axes, keepdim=True).clamp_min(1)
    return _Constants(fourier, fourier.roughness(state.signal), 1 / count)


def _magnitude(h: Tensor, state: Iterate) -> Tensor:
    """The sum of a non-negative kernel, or the norm of a signed one."""
    axes = state.form.geometry.axes
    if state.form.nonnegative_kernel:
        return h.sum(axes, keepdim=True)
    return h.square().sum(axes, keepdim=True).clamp_min(1e-12).sqrt()
