"""The paper's updates, typed as printed: the yardstick for speed and the oracle for the tests.

One circular problem in 1D, with Z shaped (N, M) and the kernel's origin at its first tap.
"""

import torch
from torch import Tensor


def cyclic_lift(matrix: Tensor, direction: int = 1) -> Tensor:
    columns = [matrix[..., k].roll(direction * k, -1) for k in range(matrix.shape[-1])]
    return torch.stack(columns, -1)


def literal_step(y: Tensor, rho: float | Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Equations (P) to (λ₀) of the paper. Leading axes are a batch."""
    z, lambda1, lambda2, lambda0 = state
    taps = z.shape[-1]
    p_hat = z + lambda1
    p = (1 - 1 / (rho * p_hat.norm(dim=-1, keepdim=True))).clamp_min(0) * p_hat
    u, s, vt = torch.linalg.svd(z + lambda2, full_matrices=False)
    q = s[..., :1, None] * u[..., :1] * vt[..., :1, :]
    c3 = (y - lambda0).unsqueeze(-1).expand_as(z)
    mix = torch.eye(taps, dtype=y.dtype) - 1 / (taps + 2)
    z = cyclic_lift((cyclic_lift(p - lambda1 + q - lambda2) + c3) @ mix, -1) / 2
    return z, lambda1 + z - p, lambda2 + z - q, lambda0 + cyclic_lift(z).sum(-1) - y


def literal(y: Tensor, taps: int, iterations: int, rho: float = 2.0) -> tuple[Tensor, Tensor]:
    """Iterate from Z = 0, and read the signal and the kernel off Z."""
    zero = y.new_zeros(len(y), taps)
    state: tuple[Tensor, ...] = (zero, zero, zero, torch.zeros_like(y))
    for _ in range(iterations):
        state = literal_step(y, rho, state)
    u, s, vt = torch.linalg.svd(state[0], full_matrices=False)
    sign = vt[0, vt[0].nonzero()[0, 0]].sign()
    return sign * s[0] * u[:, 0], sign * vt[0]
