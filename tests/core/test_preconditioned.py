"""The preconditioned Z step, against dense linear algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from rocotorch.core import Fourier, Geometry, preconditioned, printed

N, M = 12, 3
FOURIER = Fourier.periodic((N,), Geometry((M,), "circular", "start"))
A = printed.shift_columns(torch.eye(N * M, dtype=torch.float64).view(-1, N, M)).sum(-1).T


def problem(seed):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(s, generator=generator, dtype=torch.float64) for s in (N, M, (N, M), N)]


def z_step(x, h, C, y, epsilon, a, b, rho_over_mu):
    X, H, E = (
        FOURIER.forward(x[None, None]),
        FOURIER.response(h[None]),
        FOURIER.forward((y - A @ C.flatten())[None, None]),
    )
    D = preconditioned.denominator(H, epsilon * M + rho_over_mu, a)
    diagonal = FOURIER.lags((X.abs().square() * D).sum(1))[0, M - 1]
    dh = preconditioned.kernel_update(X, E, D, 1 / (b * diagonal), FOURIER, M) if b else 0 * h[None]
    E = E - X * FOURIER.response(dh)
    dx, r = (
        FOURIER.inverse(part)[0, 0] for part in (preconditioned.signal_update(H, E, D, a), D * E)
    )
    return C + dx.outer(h) + x.outer(dh[0]) + epsilon * (A.T @ r).view(N, M)


@given(st.integers(0, 99), *[st.floats(0.05, 3)] * 4)
def test_the_z_step_equals_a_dense_solve(seed, epsilon, a, b, rho_over_mu):
    x, h, C, y = problem(seed)
    rows, columns, identity = (torch.eye(n, dtype=torch.float64) for n in (N, M, N * M))
    W = torch.linalg.inv(
        epsilon * identity + a * rows.kron(h.outer(h)) + b * x.outer(x).kron(columns)
    )
    Z = torch.linalg.solve(A.T @ A + rho_over_mu * W, A.T @ y + rho_over_mu * W @ C.flatten())
    assert_close(z_step(x, h, C, y, epsilon, a, b, rho_over_mu), Z.view(N, M), atol=1e-8, rtol=0)


@pytest.mark.parametrize("rho_over_mu", [0.1, 2.0])
def test_without_weights_it_is_the_frobenius_step(rho_over_mu):
    x, h, C, y = problem(0)
    system = A.T @ A + rho_over_mu * torch.eye(N * M, dtype=torch.float64)
    Z = torch.linalg.solve(system, A.T @ y + rho_over_mu * C.flatten())
    assert_close(z_step(x, h, C, y, 1.0, 0.0, 0.0, rho_over_mu), Z.view(N, M))
