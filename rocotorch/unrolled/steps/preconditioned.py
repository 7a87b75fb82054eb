"""The preconditioned step, as a module. `rocotorch.core.preconditioned` has its equations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from rocotorch.common import checks
from rocotorch.core import preconditioned
from rocotorch.core.fourier import power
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
    "threshold_by_variance": 2.5,  # in standard deviations of the filtered residual
    "ridge": 0.05,  # 1/b, as a multiple of the diagonal of T
    "kernel_relaxation": 1.5,  # the factor on δh
    "momentum": 0.2,  # of the kernel
    "tap_threshold": 0.01,  # times σ and the highest tap: subtracted from non-negative taps
    "offset_rate": 0.5,  # the fraction of the residual's mean that moves into the baseline
}


class _State(NamedTuple):
    unprojected: Tensor  # x + δx, before the priors; the dual is this minus the signal
    velocity: Tensor  # the kernel's last change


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
        last = state.kept(_State)
        state = state.rescaled() if last is None or state.form.held_kernel else state
        (x, h), fourier, (y, mask, noise) = state.factors, state.fourier, state.data
        scale, axes = per_sample(state.scale, x), fourier.geometry.axes
        rho = scale / per_sample(state.threshold, x)

        X, H = fourier.forward(x), fourier.response(h)
        residual = mask * (y - fourier.to_data(X * H))
        variance = c["noise_weight"] * (per_sample(noise, x) / scale).square()
        if last is None:
            dual, velocity = torch.zeros_like(x), torch.zeros_like(h)
            variance = variance + c["initial_variance"]
        else:
            dual, velocity = c["dual_weight"] * (last.unprojected - x), last.velocity
            count = mask.sum(axes, keepdim=True).clamp_min(1)
            offset = c["offset_rate"] * residual.sum(axes, keepdim=True) / count
            state, residual = state.with_offset(offset), residual - mask * offset
            energy = (residual.square().sum(axes, keepdim=True) / count).mean(1, keepdim=True)
            variance = variance + (energy / scale.square()).clamp_max(1)

        damping = c["damping"] + c["damping_by_variance"] * rho * variance
        damping = damping * (1 + c["smoothing"] * fourier.roughness(x))
        D, E = preconditioned.denominator(H, damping), fourier.of_data(residual)
        Dual = fourier.forward(dual)

        if last is not None and not state.form.held_kernel:
            velocity = self.kernel_change(state, X, E + H * Dual, D, velocity, variance, c)
            size = _magnitude(h + velocity, state)
            h, velocity = (h + velocity) / size, (h + velocity) / size - h
            # x takes the scale that h gives up. E and D are then recomputed for the new kernel.
            size = size.unsqueeze(1).clamp(0.5, 2.0)
            x, scale, Dual = size * x, size * scale, size * Dual
            fit, H = X * H, fourier.response(h)
            D, E = preconditioned.denominator(H, damping), E + fit - X * H * size

        update = preconditioned.signal_update(H, E + H * Dual, D * c["relaxation"])
        x = x + fourier.inverse(update)
        filtered = variance * (power(H) * D.square()).mean(axes, keepdim=True)
        squared = c["threshold"] ** 2 + c["threshold_by_variance"] ** 2 * filtered
        threshold = scale * (squared / rho).sqrt()
        return state._replace(
            signal=state.shrunk(x, threshold),
            kernel=h,
            scale=scale.flatten(),
            threshold=threshold.flatten(),
            admm=_State(x, velocity),
        )

    def kernel_change(
        self,
        state: Iterate,
        X: Tensor,
        E: Tensor,
        D: Tensor,
        velocity: Tensor,
        variance: Tensor,
        c: dict[str, Any],
    ) -> Tensor:
        """δh with momentum, limited so that a non-negative kernel stays so."""
        h, steps = state.kernel, self.gradient_steps
        delta = preconditioned.kernel_update(X, E, D, c["ridge"], state.fourier, steps)
        change = c["kernel_relaxation"] * delta + c["momentum"] * velocity
        if not state.form.nonnegative_kernel:
            return change
        moved, sigma = h + change, variance.squeeze(1).clamp_min(1e-12).sqrt()
        cut = (c["tap_threshold"] * sigma).tanh() * h.amax(state.form.geometry.axes, keepdim=True)
        return (moved - cut).maximum(1e-3 * h + 1e-12) - h  # the floor keeps the sum positive

    def residuals(self, before: Iterate, after: Iterate) -> tuple[Tensor, Tensor] | None:
        """‖Z − Q‖, which is the change in the dual; and ‖Q − the last Q‖."""
        if (last := after.kept(_State)) is None:
            return None
        earlier = before.kept(_State)
        dual = 0 if earlier is None else earlier.unprojected - before.signal
        primal = norms(last.unprojected - after.signal - dual) * norms(after.kernel)
        return primal, lifted_distance(after.factors, before.factors)


def _magnitude(h: Tensor, state: Iterate) -> Tensor:
    """The sum of a non-negative kernel, or the norm of a signed one."""
    axes = state.form.geometry.axes
    if state.form.nonnegative_kernel:
        return h.sum(axes, keepdim=True)
    return h.square().sum(axes, keepdim=True).clamp_min(1e-12).sqrt()
