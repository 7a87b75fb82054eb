import numpy as np
import pytest
import torch
from hypothesis import given, settings
from scipy import ndimage
from strategies import geometries, seeds
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.core.convolution import blur
from rocotorch.core.iteration import Formulation, rank_one
from rocotorch.core.lifted import Dense
from rocotorch.core.operators import Geometry, collapse, outer, spread
from rocotorch.core.proximal import Factors, shrinkage


def draw(seed, *shapes):
    rng = np.random.default_rng(seed)
    return [torch.from_numpy(rng.standard_normal(shape)) for shape in shapes]


@settings(max_examples=100)
@given(geometries(), seeds)
def test_spread_is_the_adjoint_of_collapse_and_inverts_it(case, seed):
    geometry, space = case
    columns = 2 * np.prod(geometry.grid(space))
    lifted, data = draw(seed, (3, geometry.taps, columns), (3, 2, *space))
    assert_close(
        (collapse(lifted, geometry, space) * data).sum(), (lifted * spread(data, geometry)).sum()
    )
    assert_close(collapse(spread(data, geometry), geometry, space), geometry.taps * data)


@given(geometries(), seeds)
def test_collapsing_a_rank_one_matrix_convolves(case, seed):
    geometry, space = case
    x, h = draw(seed, (2, 2, *geometry.grid(space)), (2, *geometry.kernel_size))
    assert_close(collapse(outer(x, h), geometry, space), blur(x, h.unsqueeze(1), geometry))


@given(geometries(), seeds)
def test_convolve_matches_scipy(case, seed):
    geometry, space = case
    x, h = (part.numpy() for part in draw(seed, space, geometry.kernel_size))
    shift = [o - k // 2 for o, k in zip(geometry.lag_zero, h.shape, strict=True)]
    expected = ndimage.convolve(
        x, h, mode="wrap" if geometry.circular else "constant", origin=shift
    )
    assert_close(rt.convolve(x, h, boundary=geometry.boundary, origin=geometry.origin), expected)


def test_long_kernels_convolve_alike():
    x, h = (part.numpy() for part in draw(0, 300, 101))
    assert_close(rt.convolve(x, h), np.convolve(x, h, "same"))


@given(seeds)
def test_shrinkage_beats_every_nearby_point(seed):
    lifted, nudges = draw(seed, (1, 3, 8), (500, 3, 8))
    best = lifted * shrinkage(lifted.square().sum(1, keepdim=True), torch.tensor(1.3))

    def cost(p):
        return 1.3 * p.norm(dim=1) + (p - lifted).square().sum(1) / 2

    assert (cost(best) <= cost(best + 0.05 * nudges) + 1e-12).all()


@given(seeds)
def test_exact_projection_is_the_truncated_svd(seed):
    lifted, x, h = draw(seed, (2, 4, 9), (2, 1, 9), (2, 4))
    u, s, vt = torch.linalg.svd(lifted)
    expected = s[:, :1, None] * u[..., :1] * vt[:, :1]
    form = Formulation(Geometry((4,), "circular"), exact_projection=True)
    assert_close(outer(*rank_one(Dense(lifted, lifted), Factors(x, h), form)), expected)


def test_convolve_names_mismatched_batches():
    with pytest.raises(ValueError, match="do not broadcast"):
        rt.convolve(np.ones((3, 8)), np.ones((2, 3)), ndim=1)
