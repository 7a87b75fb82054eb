"""The paper's step, as a module."""

from torch import nn

from rocotorch.core import iteration
from rocotorch.nn.blocks import Gains, full_precision
from rocotorch.nn.state import Iterate


class LiftedStep(nn.Module):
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

    def forward(self, state: Iterate) -> Iterate:
        """The iterate after one ADMM iteration."""
        geometry, threshold = state.form.geometry, state.threshold
        with full_precision(state.signal):
            if state.admm is None:
                admm = iteration.start(
                    state.factors, state.data, threshold, geometry, state.storage
                )
            else:
                admm = state.admm._replace(rank_one=state.factors)
                if self.learn or not state.same_rho:
                    (weight,) = self.gains([1.0], threshold)
                    admm = admm._replace(threshold=admm.threshold / weight)
                    admm = iteration.with_threshold(admm, geometry, threshold)
            admm = iteration.step(admm, state.data, state.form, state.shrink)
            state = state._replace(**admm.rank_one._asdict(), admm=admm)
            return state if state.baseline is None else state.with_residual(state.residual())[0]
