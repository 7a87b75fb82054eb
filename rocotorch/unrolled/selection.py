"""Selecting each sample's answer among its runs, and checking whether it is reliable."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rocotorch.core import iteration
from rocotorch.core.operators import Geometry
from rocotorch.results.status import Status
from rocotorch.unrolled import description
from rocotorch.unrolled.iterate import Iterate

Cost = Callable[[Iterate], Tensor]


class Selection:
    """The only run is the answer, and it is not checked. Applications override this."""

    sign = "largest"  # the tap that is made positive, where no constraint fixes the sign
    lists_events = False  # whether the result keeps the misfit, to measure its events by
    moves_kernel = False  # whether the kernel may end anywhere in its window

    def cost(self, state: Iterate) -> Tensor:
        """`(B,)`: what the runs are ranked by. The lowest wins."""
        return description.length(state)

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        """One estimate for each sample, in the window of `geometry`."""
        return state

    def status(self, answer: Iterate) -> np.ndarray:
        """The `Status` of each sample's answer."""
        return np.full(answer.signal.shape[0], Status.UNCHECKED)

    def trust(self, answer: Iterate) -> Tensor | None:
        """The weight of the answer against the input, which broadcasts against y; None for one."""
        return None

    def noise(self, answer: Iterate) -> Tensor:
        """`(B,)`: the noise to report, in the iteration's units."""
        return answer.source.noise


class AsPrinted(Selection):
    """The paper's answer, which is read from Z and has its first tap positive."""

    sign = "first"

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        admm = state.kept(iteration.State)
        if admm is None or state.form.held_kernel:
            return state
        last = admm._replace(rank_one=state.factors)
        return state._replace(**iteration.factors_of_primal(last, state.form)._asdict())


def best_rows(state: Iterate, cost: Cost = description.length) -> Tensor:
    """The row of the batch that holds each sample's run with the lowest cost."""
    with torch.no_grad():
        best = cost(state).view(-1, state.runs).argmin(1)
    return best + state.runs * torch.arange(best.shape[0], device=best.device)


def best_run(state: Iterate, cost: Cost = description.length) -> Iterate:
    """Each sample's run with the lowest cost: by default, the shortest description length."""
    return state if state.runs == 1 else state.selected(best_rows(state, cost))


def with_baseline_in_signal(state: Iterate) -> Iterate:
    """Move the offset that the layers fitted into x. The kernel must be non-negative."""
    if (offset := state.baseline) is None:
        return state
    state = state.rescaled().with_offset(-offset)
    return state._replace(signal=state.signal + offset, baseline=None)
