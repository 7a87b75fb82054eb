"""The tangent step for learned priors, as a module. `rocotorch.core.tangent` explains it."""

from typing import Any

import torch
from torch import Tensor

from rocotorch.core import tangent
from rocotorch.core.proximal import Factors, per_sample, positive, rescaled
from rocotorch.unrolled.blocks import check_one_kernel, full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Step

_KERNEL_DAMPING = 0.05  # fraction of the mean curvature; less lets a poor signal throw the kernel


class TangentStep(Step):
    """A damped inverse filter and the shrinkage for x; then, after the prior, least squares for h.

    It is the step of `method="tangent"`. Between layers, `Iterate.admm` is its dual. While the
    prior runs, it is the signal before the shrinkage.

    Example:
        >>> import rocotorch as rt
        >>> rt.UnrolledROCO(5, 2, step=TangentStep())(torch.rand(2, 1, 50)).shape
        torch.Size([2, 1, 50])
    """

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this step."""
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a new signal. `after_prior` updates the kernel."""
        dual = state.kept(Tensor)
        if dual is None and state.layer:  # another step may have left the kernel at another scale
            state = state.rescaled()
        signal, fourier = state.signal, state.fourier
        dual = torch.zeros_like(signal) if dual is None else dual
        # This data term is squared on both sides, so 1/μ is a variance.
        variance = state.data.inverse_data_weight.square()
        damping = per_sample(variance / (state.scale * state.threshold) + 1e-4, signal)
        with full_precision(signal):
            response = fourier.response(state.kernel)
            moved = signal + tangent.signal_step(
                signal - dual, response, state.data, damping, fourier
            )
        factor = state.shrink(moved.square(), per_sample(state.threshold, moved))
        return state._replace(signal=moved * factor, admm=moved)

    def after_prior(self, state: Iterate) -> Iterate:
        """Update the dual, and fit the kernel to the cleaned signal."""
        (signal, kernel), fourier = state.factors, state.fourier
        moved = state.kept(Tensor)
        state = state._replace(admm=None if moved is None else moved - signal)
        if state.form.held_kernel:
            return state
        with full_precision(signal):
            response = fourier.response(kernel)
            plain = None, 1.0, _KERNEL_DAMPING
            kernel = kernel + tangent.kernel_step(signal, response, state.data, *plain, fourier)
        if state.form.nonnegative_kernel:
            kernel = positive(kernel)
        else:
            kernel = rescaled(Factors(signal, kernel), sum_to_one=False).kernel
        return state._replace(kernel=kernel)
