"""The ROCO iteration in PyTorch: differentiable, batched, on any device.

It is ADMM on

    minimise ‖P‖₂,₁ + (μ/2)‖A Z − y‖²   subject to   P = Z,  Q = Z,  rank Q ≤ 1,

which is the paper's problem when μ = ∞. `docs/method.md` derives the form used here, and
`rocotorch.cpu.fused` is the same iteration for the CPU.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.operators import Geometry, collapse, outer, spread
from rocotorch.proximal import Factors, per_sample, rank_one, shrinkage


@dataclass(frozen=True)
class Formulation:
    """What is fixed about a problem before any data is seen."""

    geometry: Geometry
    nonnegative: bool = False
    nonnegative_kernel: bool = False
    exact_projection: bool = False


class Observation(NamedTuple):
    y: Tensor  # (B, C, *space), zero where missing
    seen: Tensor  # the same shape: one where y was measured, else zero
    inverse_data_weight: Tensor  # (B,): 1/μ, zero for exact data


class State(NamedTuple):
    """The iterate, as two lifted matrices. The paper's are Z, Λ₁ = U₁ − Z and Λ₂ = U₂ − Z."""

    sparse_side: Tensor  # U₁
    rank_side: Tensor  # U₂
    data_dual: Tensor  # λ₀
    rank_one: Factors  # Q
    threshold: Tensor  # (B,): the 1/ρ that the duals are scaled by


def start(factors: Factors, observation: Observation, threshold: Tensor) -> State:
    """The state Z = Q = h xᵀ with zero duals. A zero signal gives the paper's Z = 0."""
    product = outer(*factors)
    return State(product, product, torch.zeros_like(observation.y), factors, threshold)


def lifted(state: State, geometry: Geometry) -> Tensor:
    """Z, which follows from Λ₁ + Λ₂ + Aᵀλ₀ = 0."""
    return (state.sparse_side + state.rank_side + spread(state.data_dual, geometry)) / 2


def with_threshold(state: State, geometry: Geometry, threshold: Tensor) -> State:
    """The same iterate under ρ = 1/`threshold`, to which the duals are rescaled."""
    z, ratio = lifted(state, geometry), threshold / state.threshold
    first, second = (z.lerp(side, per_sample(ratio, z)) for side in state[:2])
    dual = state.data_dual * per_sample(ratio, state.data_dual)
    return State(first, second, dual, state.rank_one, threshold)


def step(state: State, observation: Observation, form: Formulation) -> State:
    """One iteration: update P, then Z and the duals, then Q."""
    first, second, dual, previous, threshold = state
    y, seen, inverse_data_weight = observation
    geometry, taps = form.geometry, form.geometry.taps

    sparse = first * shrinkage(first, per_sample(threshold, first))
    signal, kernel = previous.signal.flatten(1), previous.kernel.flatten(1)
    both = torch.baddbmm(sparse, kernel.unsqueeze(2), signal.unsqueeze(1))  # P + Q

    # The Z step has a closed form because A Aᵀ = M·I.
    predicted = (collapse(both, geometry, y.shape[2:]) + taps * dual) / 2
    misfit = (
        seen
        * (y - dual - predicted)
        / (taps + 2 + 2 * per_sample(inverse_data_weight / threshold, y))
    )
    push = spread(dual / 2 + 2 * misfit, geometry)
    second = (second - first).mul_(0.5).add_(sparse).add_(push)
    first = torch.add(both, push, alpha=2).sub_(second)
    return State(first, second, -2 * misfit, project(second, previous, form), threshold)


def project(matrix: Tensor, previous: Factors, form: Formulation) -> Factors:
    """The rank-one step, under the model's sign constraints."""
    return rank_one(
        matrix,
        previous,
        exact=form.exact_projection,
        nonnegative=form.nonnegative,
        nonnegative_kernel=form.nonnegative_kernel,
    )
