import numpy as np
import pytest
import torch
from hypothesis import given
from strategies import geometries, seeds
from torch.testing import assert_close

from rocotorch.core import window
from rocotorch.core.convolution import blur
from rocotorch.core.operators import Geometry, crop
from rocotorch.solver.kernels import shift_to_origin


@given(geometries(), seeds)
def test_the_impulse_changes_nothing(case, seed):
    geometry, space = case
    x = torch.from_numpy(np.random.default_rng(seed).standard_normal((2, 1, *geometry.grid(space))))
    assert_close(blur(x, window.impulse(geometry, x)[0], geometry), crop(x, geometry))


@given(geometries(), seeds)
def test_a_kernel_that_fills_its_window_is_found_again_in_a_wider_one(case, seed):
    geometry, rng = case[0], np.random.default_rng(seed)
    kernel = torch.from_numpy(rng.uniform(0.5, 1, (1, *geometry.kernel_size)))
    wide = window.padded(kernel, [3 * size for size in geometry.kernel_size])
    for axis, corner in zip(geometry.axes, window.corners(wide, geometry), strict=True):
        wide = wide.gather(axis, window.index(corner, geometry.kernel_size[axis], axis, wide))
    assert_close(wide, kernel)


def test_placements_give_the_mass_lost_and_the_distance_from_lag_zero():
    lost, far = window.placements(torch.tensor([[0.0, 1, 2, 1, 0]]), Geometry((3,)), -1)
    assert_close(lost, torch.tensor([[0.25, 0, 0.25]]))
    assert_close(far, torch.tensor([[1.0, 0, 1]]))


@pytest.mark.parametrize(("origin", "shift"), [("center", -1), ("start", -3)])
def test_a_short_kernel_moves_toward_the_origin_but_is_not_cut_off(origin, shift):
    kernel = np.array([0, 0, 0, 1.0, 2, 1, 0])
    assert shift_to_origin(kernel, Geometry((7,), origin=origin)) == [shift]
