"""The paper's iteration in a form that saves memory: differentiable, batched, on any device.

It is ADMM on

    minimise ‖P‖₂,₁ + (μ/2)‖A Z − y‖²   subject to   P = Z,  Q = Z,  rank Q ≤ 1,

which is the problem of `rocotorch.core.printed` when μ = ∞. The multipliers satisfy
Λ₁ + Λ₂ + Aᵀλ₀ = 0, so the two matrices U₁ = Z + Λ₁ and U₂ = Z + Λ₂ hold the whole state:

    P  = shrink(U₁, 1/ρ)           Q = rank_one(U₂)
    a  = (A(P + Q) + M λ₀) / 2     r = mask · (y − λ₀ − a) / (M + 2 + 2ρ/μ)
    g  = λ₀/2 + 2r                 D = (U₁ − U₂) / 2
    U₁ ← Q + D + Aᵀg               U₂ ← P − D + Aᵀg               λ₀ ← −2r

`rocotorch.cpu.fused` is the same iteration, compiled for the CPU.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.core.lifted import Dense, Lifted
from rocotorch.core.operators import Geometry, outer
from rocotorch.core.proximal import Factors, leading_kernel, norms, per_sample, shrinkage, unit

Shrinkage = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Formulation:
    """What is fixed about a problem before any data is observed."""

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
    Q: Factors, data: Observation, threshold: Tensor, geometry: Geometry, kind: type[Lifted] = Dense
) -> State:
    """The state Z = Q = h xᵀ with zero duals. A zero signal gives the paper's Z = 0."""
    return State(kind.of(Q, geometry), torch.zeros_like(data.y), Q, threshold)


def with_threshold(state: State, geometry: Geometry, threshold: Tensor) -> State:
    """The same iterate under ρ = 1/`threshold`, to which the duals are rescaled."""
    lifted, lambda0, Q, previous = state
    ratio = threshold / previous
    lifted = lifted.with_duals_scaled(ratio, lambda0, geometry)
    return State(lifted, lambda0 * per_sample(ratio, lambda0), Q, threshold)


def step(
    state: State, data: Observation, form: Formulation, shrink: Shrinkage = shrinkage
) -> State:
    """One iteration: update P, then Z and the multipliers, then Q."""
    U, lambda0, Q, threshold = state
    geometry, M = form.geometry, form.geometry.taps

    # P is U₁ with each column multiplied by its shrinkage factor, so it is never formed.
    shrink_factor = shrink(U.column_energy(Q.signal), per_sample(threshold, Q.signal))

    # The Z step has a closed form because A Aᵀ = M·I.
    a = (U.collapse(shrink_factor, Q, geometry) + M * lambda0) / 2
    rho_over_mu = per_sample(data.inverse_data_weight / threshold, lambda0)
    r = data.seen * (data.y - lambda0 - a) / (M + 2 + 2 * rho_over_mu)
    U = U.advance(shrink_factor, Q, lambda0 / 2 + 2 * r, geometry)
    return State(U, -2 * r, rank_one(U, Q, form), threshold)


def rank_one(lifted: Lifted, previous: Factors, form: Formulation) -> Factors:
    """Project U₂ on the rank-one matrices: exactly, or by one power step from `previous`.

    A sign constraint clips its factor, after the exact projection has picked the better sign.
    """
    geometry = form.geometry
    if form.exact_projection:
        assert isinstance(lifted, Dense)
        kernel = leading_kernel(lifted.U2)
        if form.nonnegative or form.nonnegative_kernel:
            constrained = (
                kernel if form.nonnegative_kernel else lifted.times_kernel(kernel, geometry)
            )
            balance = (constrained * constrained.abs()).flatten(1).sum(1, keepdim=True)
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
    Z = primal(state, form.geometry)
    return rank_one(Dense(Z, Z), state.rank_one, form)


def primal_residual(state: State, used: Factors, geometry: Geometry) -> Tensor:
    """`(B,)`: ‖Z − Q‖, for the Q that the last Z step `used`. It needs the dense form."""
    return norms(primal(state, geometry) - outer(*used))
