"""The paper's step, as a module."""

from torch import nn

from rocotorch.core import iteration
from rocotorch.nn.blocks import full_precision
from rocotorch.nn.state import Iterate


class LiftedStep(nn.Module):
    """One ADMM iteration on the lifted matrix: the step of `method="roco"` and `"paper"`.

    It keeps a `rocotorch.core.State` in `Iterate.admm`, and rescales its duals when ρ changes.

    Example:
        >>> import rocotorch as rt, torch
        >>> LiftedStep()(rt.ROCO(5).start(torch.rand(2, 1, 50))).kernel.shape
        torch.Size([2, 5])
    """

    def forward(self, state: Iterate) -> Iterate:
        geometry, threshold = state.form.geometry, state.threshold
        with full_precision(state.signal):
            if state.admm is None:
                admm = iteration.start(
                    state.factors, state.data, threshold, geometry, state.storage
                )
            else:
                admm = state.admm._replace(rank_one=state.factors)
                if not state.same_rho:
                    admm = iteration.with_threshold(admm, geometry, threshold)
            admm = iteration.step(admm, state.data, state.form, state.shrink)
            state = state._replace(**admm.rank_one._asdict(), admm=admm)
            return state if state.baseline is None else state.with_residual(state.residual())[0]
