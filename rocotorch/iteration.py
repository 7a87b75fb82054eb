"""The ROCO iteration in PyTorch: differentiable, batched, on any device.

It is ADMM on

    minimise ‖P‖₂,₁ + (μ/2)‖A Z − y‖²   subject to   P = Z,  Q = Z,  rank Q ≤ 1,

which is the paper's problem when μ = ∞. `docs/method.md` derives the form used here, and
`rocotorch.fused` is the same iteration for the CPU.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.operators import Geometry, collapse, outer, spread
from rocotorch.proximal import Factors, per_sample, rank_one, shrinkage


@dataclass(frozen=True)
class Model:
    """What is fixed about a problem before any data is seen."""

    geometry: Geometry
    nonnegative: bool = False
    nonnegative_kernel: bool = False
    exact_projection: bool = False


class Observation(NamedTuple):
    y: Tensor  # (B, C, *space), zero where missing
    seen: Tensor  # the same shape: one where y was measured, else zero
    softness: Tensor  # (B,): 1/μ, zero for exact data


class State(NamedTuple):
    """The iterate. The paper's Λ₂ is not stored, since Λ₁ + Λ₂ + Aᵀλ₀ = 0 throughout."""

    lifted: Tensor  # Z
    sparse_dual: Tensor  # Λ₁
    data_dual: Tensor  # λ₀
    rank_one: Factors  # Q
    threshold: Tensor  # (B,): the 1/ρ that the duals are scaled by


def start(factors: Factors, observation: Observation, threshold: Tensor) -> State:
    """The state Z = Q = h xᵀ with zero duals. A zero signal gives the paper's Z = 0."""
    lifted = outer(*factors)
    duals = torch.zeros_like(lifted), torch.zeros_like(observation.y)
    return State(lifted, *duals, factors, threshold)


def step(state: State, observation: Observation, model: Model, threshold: Tensor) -> State:
    """One iteration with ρ = 1/`threshold`: update P, then Z and the duals, then Q."""
    y, seen, softness = observation
    geometry, taps = model.geometry, model.geometry.taps

    rescale = threshold / state.threshold
    sparse_dual = state.sparse_dual * per_sample(rescale, state.lifted)
    data_dual = state.data_dual * per_sample(rescale, y)

    shifted = state.lifted + sparse_dual
    sparse = shifted * shrinkage(shifted, per_sample(threshold, shifted))

    # Z = C + Aᵀr with C = (P + Q + Aᵀλ₀)/2, in closed form because A Aᵀ = M·I.
    signal, kernel = state.rank_one
    mean = torch.baddbmm(
        sparse, kernel.flatten(1).unsqueeze(2), signal.flatten(1).unsqueeze(1), beta=0.5, alpha=0.5
    )
    predicted = collapse(mean, geometry, y.shape[2:]) + taps / 2 * data_dual
    stiffness = taps + 2 + 2 * per_sample(softness / threshold, y)
    misfit = seen * (y - data_dual - predicted) / stiffness
    lifted = mean + spread(data_dual / 2 + misfit, geometry)

    pull = sparse - sparse_dual
    factors = project(pull + spread(2 * misfit, geometry), state.rank_one, model)  # Z + Λ₂
    return State(lifted, lifted - pull, -2 * misfit, factors, threshold)


def project(lifted: Tensor, previous: Factors, model: Model) -> Factors:
    """The rank-one step, under the model's sign constraints."""
    return rank_one(
        lifted,
        previous,
        exact=model.exact_projection,
        nonnegative=model.nonnegative,
        nonnegative_kernel=model.nonnegative_kernel,
    )
