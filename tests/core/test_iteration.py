import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import geometries, seeds
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.core import iteration, printed
from rocotorch.core.iteration import Formulation, Observation, State
from rocotorch.core.lifted import Dense, MatrixFree
from rocotorch.core.operators import Geometry, collapse, outer
from rocotorch.core.proximal import Factors, shrinkage
from rocotorch.cpu import fused
from rocotorch.cpu.layout import Layout
from rocotorch.solver.options import Options
from rocotorch.solver.reference import paper
from rocotorch.solver.workers import WorkerPool

PAPER = {"method": "paper", "boundary": "circular", "origin": "start"}


@pytest.mark.parametrize(("length", "taps", "rho"), [(200, 10, 2.0), (1501, 7, 20.0)])
def test_both_implementations_match_the_literal_iteration(length, taps, rho):
    y = torch.from_numpy(rt.data.synthetic(length, taps, seed=1).y)
    signal, kernel = printed.solve(y, taps, 20, rho)
    for result in (
        rt.deconvolve(y, taps, rho=rho, max_iter=20, tol=0, **PAPER),
        rt.ROCO(taps, 20, rho=rho, **PAPER).solve(y[None, None]),
    ):
        assert_close(result.signal.ravel(), signal, atol=1e-9, rtol=0)
        assert_close(result.kernel.ravel(), kernel, atol=1e-9, rtol=0)


@settings(max_examples=60)
@given(geometries(), seeds, st.lists(st.booleans(), min_size=4, max_size=4))
def test_fused_matches_pytorch(case, seed, flags):
    (geometry, space), rng = case, np.random.default_rng(seed)
    *constraints, soft = flags
    y = np.where(rng.random((2, *space)) < 0.1, np.nan, rng.standard_normal((2, *space)))
    x, h = rng.random((2, *geometry.grid(space))), rng.random(geometry.kernel_size)

    h /= np.linalg.norm(h)
    layout = Layout(geometry, y.shape)
    flat = layout.flatten(y)
    ours = fused.start(flat, h.ravel())
    ours.signal[:] = layout.flat_signal(x)
    for side in ours[:2]:
        side[:, : layout.positions] = np.outer(h, ours.signal)
    fused.iterate(
        ours,
        flat,
        fused.Settings(0.3, 0.2 * soft, *constraints[:2]),
        6,
        0,
        0.0,
        WorkerPool().stop,
        constraints[2] or None,
    )

    y, x, h = (torch.from_numpy(part)[None] for part in (y, x, h))
    data = Observation(y.nan_to_num(), y.isfinite().double(), y.new_tensor([0.2 * soft]))
    state = iteration.start(Factors(x, h), data, y.new_tensor([0.3]), geometry)
    for _ in range(6):
        state = iteration.step(state, data, Formulation(geometry, *constraints))
    assert_close(
        np.outer(ours.kernel, layout.signal(ours.signal)), outer(*state.rank_one)[0].numpy()
    )


@given(geometries(), seeds)
def test_z_step_matches_a_dense_solve(case, seed):
    (geometry, space), generator = case, torch.Generator().manual_seed(seed)
    space = tuple(min(n, k + 1) for n, k in zip(space, geometry.kernel_size, strict=True))[-2:]
    geometry = Geometry(geometry.kernel_size[-2:], geometry.boundary, geometry.origin)
    grid = geometry.grid(space)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    shape, y, one = (
        (1, geometry.taps, int(np.prod(grid))),
        normal(1, 1, *space),
        torch.ones(1).double(),
    )
    factors = Factors(normal(1, 1, *grid), normal(1, *geometry.kernel_size))
    state = State(Dense(normal(*shape), normal(*shape)), normal(1, 1, *space), factors, one)
    z = iteration.primal(state, geometry)
    sparse = state.lifted.U1 * shrinkage(state.lifted.U1.square().sum(1), one)
    c1, c2 = sparse - (state.lifted.U1 - z), outer(*factors) - (state.lifted.U2 - z)

    identity = torch.eye(z.numel(), dtype=torch.float64)
    a = collapse(identity.reshape(-1, *shape[1:]), geometry, space).flatten(1).T
    expected = torch.linalg.solve(
        2 * identity + a.T @ a, (c1 + c2).ravel() + a.T @ (y - state.data_dual).ravel()
    )
    after = iteration.step(
        state, Observation(y, torch.ones_like(y), 0 * one), Formulation(geometry)
    )
    assert_close(iteration.primal(after, geometry).ravel(), expected)


def test_changing_rho_keeps_z_and_the_unscaled_duals():
    geometry, y = Geometry((3,)), torch.randn(1, 1, 9, generator=torch.Generator().manual_seed(0))
    data = Observation(y, torch.ones_like(y), torch.zeros(1))
    state = iteration.start(
        Factors(torch.ones(1, 1, 11), torch.ones(1, 3)), data, torch.ones(1), geometry
    )
    state = iteration.step(state, data, Formulation(geometry))
    halved, z = (
        iteration.with_threshold(state, geometry, torch.tensor([0.5])),
        iteration.primal(state, geometry),
    )
    assert_close(iteration.primal(halved, geometry), z)
    assert_close(2 * (halved.lifted.U1 - z), state.lifted.U1 - z)


def test_the_route_for_other_devices_stops_where_the_fused_one_does():
    y = torch.from_numpy(rt.data.synthetic(100, 4, seed=0).y)[None]
    arguments = (
        y,
        Options((4,), **PAPER),
        fused.Settings(0.5, 0.0, False, False),
        1e-4,
        WorkerPool(),
    )
    (x, h), *ending = paper.run_fused(*arguments)
    (other_x, other_h), *other_ending = paper.run_torch(*arguments)
    assert ending == other_ending and ending[1]
    assert_close(x.T * h, other_x.T * other_h)


@settings(max_examples=60)
@given(geometries(), seeds, st.booleans(), st.booleans())
def test_the_matrix_free_form_equals_the_dense_one(case, seed, nonnegative, nonnegative_kernel):
    (geometry, space), rng = case, np.random.default_rng(seed)
    shapes = (2, 3, *space), (2, 3, *geometry.grid(space)), (2, *geometry.kernel_size)
    y, x, h = (torch.tensor(rng.random(shape), requires_grad=True) for shape in shapes)
    seen = torch.tensor(rng.random(y.shape) > 0.1).double()
    form, answers = Formulation(geometry, nonnegative, nonnegative_kernel), []
    for kind in (Dense, MatrixFree):
        data = Observation(y * seen, seen, y.new_tensor([0, 0.2]))
        state = iteration.start(Factors(x, h), data, y.new_tensor([0.3, 0.1]), geometry, kind)
        for rho in (4, 9, 2, 5):
            state = iteration.step(state, data, form)
            state = iteration.with_threshold(state, geometry, y.new_tensor([1, 0.5]) / rho)
        answers.append((state.rank_one, torch.autograd.grad(state.rank_one[0].sum(), (y, h))))
    assert_close(*answers)
