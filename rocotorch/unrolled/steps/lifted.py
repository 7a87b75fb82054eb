"""The paper's step, as a module."""

from typing import Any

from torch import Tensor

from rocotorch.core import iteration
from rocotorch.core.proximal import Factors, lifted_distance
from rocotorch.unrolled.blocks import Gains, check_one_kernel, full_precision
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Step


class LiftedStep(Step):
    """One ADMM iteration on the lifted matrix: the step of `method="roco"` and `"paper"`.

    It keeps a `rocotorch.core.State` in `Iterate.admm`, and rescales its duals when ρ changes.

    Args:
        learn: Train one scalar, a weight on the duals. At one, this is the paper's iteration.

    Example:
        >>> import rocotorch as rt, torch
        >>> LiftedStep()(rt.ROCO(5).start(torch.rand(2, 1, 50))).kernel.shape
        torch.Size([2, 5])
    """

    def __init__(self, learn: bool = False) -> None:
        super().__init__()
        self.config, self.learn, self.gains = {"learn": learn}, learn, Gains(1, learn)

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this step."""
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate after one ADMM iteration."""
        form, threshold, admm = state.form, state.threshold, state.kept(iteration.State)
        (weight,) = self.gains([1.0], threshold)
        with full_precision(state.signal):
            if admm is None:
                # There are no duals to weigh yet. Using the weight still gives it a gradient,
                # which training on several processes needs of every parameter.
                threshold = threshold + 0 * weight
                admm = iteration.start(
                    state.factors, state.data, threshold, form.geometry, state.storage
                )
            else:
                admm = admm._replace(rank_one=state.factors)
                if self.learn or not state.same_rho:
                    admm = admm._replace(threshold=admm.threshold / weight)
                    admm = iteration.with_threshold(admm, form.geometry, threshold)
            admm = iteration.step(admm, state.data, form, state.shrink)
            if form.held_kernel:
                admm = admm._replace(rank_one=_with_held_kernel(admm, state))
            state = state._replace(**admm.rank_one._asdict(), admm=admm)
            return state if state.baseline is None else state.with_residual(state.residual())[0]

    def residuals(self, before: Iterate, after: Iterate) -> tuple[Tensor, Tensor] | None:
        """‖Z − Q‖, and ‖Q − the last Q‖."""
        if (admm := after.kept(iteration.State)) is None:
            return None
        primal = iteration.primal_residual(admm, before.factors, after.form.geometry)
        return primal, lifted_distance(after.factors, before.factors)


def _with_held_kernel(admm: iteration.State, state: Iterate) -> Factors:
    """The projection of U₂ on the rank-one matrices that have the iterate's kernel."""
    taps = state.kernel.flatten(1)
    signal = admm.lifted.times_kernel(
        taps / taps.square().sum(1, keepdim=True), state.form.geometry
    )
    signal = signal.reshape(state.signal.shape)
    return Factors(signal.relu() if state.form.nonnegative else signal, state.kernel)
