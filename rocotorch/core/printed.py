r"""The ADMM iteration as the paper prints it, in the paper's symbols. Start reading here.

Cheng and Dai, "Short-and-sparse deconvolution via rank-one constrained optimization", lift a signal
x of N samples and a kernel h of M taps to the N × M matrix Z = x hᵀ. Circular convolution is then a
linear operator, y = A Z, and the problem is

    minimise ‖P‖₂,₁   subject to   P = Z,   Q = Z,   A Z = y,   rank Q ≤ 1.

With the scaled multipliers Λ₁, Λ₂ and λ₀, one iteration is

    P  ← each row p of Z + Λ₁, times (1 − 1/(ρ‖p‖))₊
    Q  ← the best rank-one approximation of Z + Λ₂
    Z  ← argmin ‖Z − P + Λ₁‖² + ‖Z − Q + Λ₂‖² + ‖A Z − y + λ₀‖²
    Λ₁ ← Λ₁ + Z − P,    Λ₂ ← Λ₂ + Z − Q,    λ₀ ← λ₀ + A Z − y.

This module is the reference that the faster forms are tested against. It handles one axis, with the
kernel's origin at its first tap. Leading axes are a batch.

Example:
    >>> x, h = solve(torch.tensor([0.0, 2, 1, 0, 0, 0]), taps=2, iterations=50)
    >>> x.shape, h.shape
    (torch.Size([6]), torch.Size([2]))
"""

from typing import NamedTuple

import torch
from torch import Tensor


class State(NamedTuple):
    """The variables that one iteration passes to the next."""

    Z: Tensor  #: `(N, M)`
    Lambda1: Tensor  #: `(N, M)`: the multiplier of P = Z
    Lambda2: Tensor  #: `(N, M)`: the multiplier of Q = Z
    lambda0: Tensor  #: `(N,)`: the multiplier of A Z = y


def start(y: Tensor, taps: int) -> State:
    """All variables at zero. The paper does not name a starting point."""
    zero = y.new_zeros(*y.shape, taps)
    return State(zero, zero, zero, torch.zeros_like(y))


def shift_columns(matrix: Tensor, direction: int = 1) -> Tensor:
    """Shift column k circularly by k samples. The row sums of the shifted Z are A Z."""
    columns = [matrix[..., k].roll(direction * k, -1) for k in range(matrix.shape[-1])]
    return torch.stack(columns, -1)


def step(y: Tensor, rho: float | Tensor, state: State) -> State:
    """One ADMM iteration."""
    Z, Lambda1, Lambda2, lambda0 = state
    M = Z.shape[-1]

    P = Z + Lambda1
    P = (1 - 1 / (rho * P.norm(dim=-1, keepdim=True))).clamp_min(0) * P

    U, S, Vt = torch.linalg.svd(Z + Lambda2, full_matrices=False)
    Q = S[..., :1, None] * U[..., :1] * Vt[..., :1, :]

    # After the shift, each row of Z solves its own system with the matrix 2I + 11ᵀ.
    right = shift_columns(P - Lambda1 + Q - Lambda2) + (y - lambda0).unsqueeze(-1)
    inverse = (torch.eye(M, dtype=y.dtype, device=y.device) - 1 / (M + 2)) / 2
    Z = shift_columns(right @ inverse, -1)

    return State(Z, Lambda1 + Z - P, Lambda2 + Z - Q, lambda0 + shift_columns(Z).sum(-1) - y)


def solve(y: Tensor, taps: int, iterations: int, rho: float = 2.0) -> tuple[Tensor, Tensor]:
    """Iterate on one problem, and return x and h: the top singular pair of Z.

    h has unit norm, and its first non-zero tap is positive.
    """
    state = start(y, taps)
    for _ in range(iterations):
        state = step(y, rho, state)
    U, S, Vt = torch.linalg.svd(state.Z, full_matrices=False)
    sign = Vt[0, Vt[0].nonzero()[0, 0]].sign()
    return sign * S[0] * U[:, 0], sign * Vt[0]
