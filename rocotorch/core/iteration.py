"""The ROCO iteration in PyTorch: differentiable, batched, on any device.

It is ADMM on

    minimise ‖P‖₂,₁ + (μ/2)‖A Z − y‖²   subject to   P = Z,  Q = Z,  rank Q ≤ 1,

which is the paper's problem when μ = ∞. `docs/method.md` derives the form used here, and
`rocotorch.cpu.fused` is the same iteration for the CPU.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.core.lifted import Dense, Lifted
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import Factors, leading_kernel, per_sample, shrinkage, unit

Shrinkage = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Formulation:
    """What is fixed about a problem before any data is seen."""

    geometry: Geometry
    nonnegative: bool = False
    nonnegative_kernel: bool = False
    exact_projection: bool = False  # it needs the dense form
    held_kernel: bool = False  # the steps for several kernels then solve for the signal alone


class Observation(NamedTuple):
    """The data, as the iteration sees it."""

    y: Tensor  #: `(B, C, *space)`, and zero where it is missing
    seen: Tensor  #: The same shape: one where y was measured, and else zero
    inverse_data_weight: Tensor  #: `(B,)`: 1/μ, which is zero for exact data


class State(NamedTuple):
    """What `step` carries. The paper's Λ₁ and Λ₂ are U₁ − Z and U₂ − Z."""

    lifted: Lifted  #: U₁ and U₂
    data_dual: Tensor  #: λ₀
    rank_one: Factors  #: Q
    threshold: Tensor  #: `(B,)`: the 1/ρ that the duals are scaled by


def start(
    q: Factors, data: Observation, threshold: Tensor, geometry: Geometry, kind: type[Lifted] = Dense
) -> State:
    """The state Z = Q = h xᵀ with zero duals. A zero signal gives the paper's Z = 0."""
    return State(kind.of(q, geometry), torch.zeros_like(data.y), q, threshold)


def with_threshold(state: State, geometry: Geometry, threshold: Tensor) -> State:
    """The same iterate under ρ = 1/`threshold`, to which the duals are rescaled."""
    lifted, dual, q, previous = state
    ratio = threshold / previous
    lifted = lifted.with_duals_scaled(ratio, dual, geometry)
    return State(lifted, dual * per_sample(ratio, dual), q, threshold)


def step(
    state: State, data: Observation, form: Formulation, shrink: Shrinkage = shrinkage
) -> State:
    """One iteration: update P, then Z and the duals, then Q."""
    lifted, dual, q, threshold = state
    geometry, taps = form.geometry, form.geometry.taps

    # P is U₁ with each column scaled by `keep`.
    keep = shrink(lifted.column_energy(q.signal), per_sample(threshold, q.signal))

    # The Z step has a closed form because A Aᵀ = M·I.
    predicted = (lifted.collapse(keep, q, geometry) + taps * dual) / 2
    rho_over_mu = per_sample(data.inverse_data_weight / threshold, dual)
    misfit = data.seen * (data.y - dual - predicted) / (taps + 2 + 2 * rho_over_mu)
    lifted = lifted.advance(keep, q, dual / 2 + 2 * misfit, geometry)

    return State(lifted, -2 * misfit, rank_one(lifted, q, form), threshold)


def rank_one(lifted: Lifted, previous: Factors, form: Formulation) -> Factors:
    """Project U₂ on the rank-one matrices: exactly, or by one power step from `previous`.

    A sign constraint clips its factor, after the exact projection has picked the better sign.
    """
    geometry = form.geometry
    if form.exact_projection:
        assert isinstance(lifted, Dense)
        kernel = leading_kernel(lifted.second)
        if form.nonnegative or form.nonnegative_kernel:
            judged = kernel if form.nonnegative_kernel else lifted.times_kernel(kernel, geometry)
            balance = (judged * judged.abs()).flatten(1).sum(1, keepdim=True)
            kernel = torch.where(balance < 0, -kernel, kernel)
    else:
        kernel = lifted.times_signal(previous.signal, geometry)
    kernel = unit(kernel, previous.kernel.flatten(1), form.nonnegative_kernel)
    signal = lifted.times_kernel(kernel, geometry).reshape(previous.signal.shape)
    return Factors(signal.relu() if form.nonnegative else signal, kernel.view_as(previous.kernel))


def primal(state: State, geometry: Geometry) -> Tensor:
    """Z, `(B, M, L)`, from a state in the dense form."""
    assert isinstance(state.lifted, Dense)
    return state.lifted.primal(state.data_dual, geometry)


def factors_of_primal(state: State, form: Formulation) -> Factors:
    """The paper's answer, which is read from Z rather than from Q."""
    z = primal(state, form.geometry)
    return rank_one(Dense(z, z), state.rank_one, form)
