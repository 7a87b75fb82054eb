"""Picking each sample's answer from its runs, and saying whether it can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rocotorch.applications.events import layer_reliability
from rocotorch.applications.text import reliability
from rocotorch.core import iteration, proximal
from rocotorch.core.operators import Geometry
from rocotorch.results.status import Status
from rocotorch.unrolled import description, windows
from rocotorch.unrolled.iterate import Iterate

_FINAL_SHARPNESS = 8.0  # nearly a hard threshold


class Unchecked:
    """The one run is the answer, and there is no verdict. The other judges override this."""

    sign = "largest"  # the tap that is made positive, where no constraint fixes the sign
    moves_kernel = False  # whether the kernel may end anywhere in its window

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        """One estimate for each sample, in the window of `geometry`."""
        return state

    def status(self, answer: Iterate) -> np.ndarray:
        """The `Status` of each sample's answer."""
        return np.full(answer.signal.shape[0], Status.UNCHECKED)

    def trust(self, answer: Iterate) -> Tensor | None:
        """`(B,)`: how far to go from the input toward the answer; None for all of the way."""
        return None

    def noise(self, answer: Iterate) -> Tensor:
        """`(B,)`: the noise to report, in the iteration's units."""
        return answer.source.noise


class AsPrinted(Unchecked):
    """The paper's answer, which is read from Z and has its first tap positive."""

    sign = "first"

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        admm = state.kept(iteration.State)
        if admm is None or state.form.held_kernel:
            return state
        last = admm._replace(rank_one=state.factors)
        return state._replace(**iteration.factors_of_primal(last, state.form)._asdict())


@dataclass(frozen=True)
class Sparsest(Unchecked):
    """The run with the shortest description, with a verdict on whether it is sparse."""

    noise_is_given: bool
    gives_verdict: bool  # a picture whose slopes are sparse has none
    moves_kernel = True

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        state = best_run(state)
        faint = proximal.per_sample(state.noise, state.signal) + 1e-6  # below it, x is set to zero
        keep = proximal.firm(state.signal.square(), faint, _FINAL_SHARPNESS)
        state = state._replace(signal=state.signal * keep)
        return state if state.form.held_kernel else windows.cropped(state, geometry)

    def status(self, answer: Iterate) -> np.ndarray:
        return layer_reliability.judge(answer) if self.gives_verdict else super().status(answer)

    def noise(self, answer: Iterate) -> Tensor:
        return answer.source.noise if self.noise_is_given else answer.noise


class Ink(Unchecked):
    """The best run, with a verdict on whether it is ink on a ground."""

    def __init__(self, moves_kernel: bool) -> None:
        self.moves_kernel = moves_kernel

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        # A code's description hardly shortens under the right kernel, but its grey vanishes.
        state = best_run(
            state,
            reliability.ink_error if state.form.nonnegative_kernel else description.length,
        )
        if state.form.geometry.kernel_size != geometry.kernel_size:
            state = windows.cropped(state, geometry)
        if (offset := state.baseline) is None or not state.form.nonnegative_kernel:
            return state
        # The layers corrected the ground's level. A kernel that sums to one passes that on to x.
        state, (y, seen, _) = state.rescaled(), state.data
        data = state.data._replace(y=y + seen * offset)
        return state._replace(signal=state.signal + offset, data=data, baseline=None)

    def status(self, answer: Iterate) -> np.ndarray:
        return reliability.of_ink(answer)


class Frame(Unchecked):
    """The one run, with a verdict on whether the photograph has gained from it."""

    def status(self, answer: Iterate) -> np.ndarray:
        return reliability.of_frame(answer)

    def trust(self, answer: Iterate) -> Tensor | None:
        return reliability.trust(answer)


def best_run(state: Iterate, cost: Callable[[Iterate], Tensor] = description.length) -> Iterate:
    """Each sample's run with the least cost: by default, the shortest description."""
    if state.runs == 1:
        return state
    with torch.no_grad():
        best = cost(state).view(-1, state.runs).argmin(1)
    return state.selected(best + state.runs * torch.arange(best.shape[0], device=best.device))
