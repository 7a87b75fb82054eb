"""Several kernels, and several sensors."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import rocotorch as rt
from rocotorch.core import bank

lenient = pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")


def mixture(count, sensors, size=(12,), space=(3000,), theta=0.01, seed=0):
    rng = np.random.default_rng(seed)
    h = np.stack([rt.data.random_kernel((sensors, *size), rng) for _ in range(count)])
    x = rng.standard_normal((count, 1, *space)) * (rng.random((count, 1, *space)) < theta)
    return rt.data.add_noise(rt.convolve(x, h, ndim=len(size)).sum(0), 25, rng), x[:, 0], h


def worst_cosine(found, truth):
    pair = (torch.as_tensor(h).double()[None] for h in (truth, found))
    return float(bank.cosines(*pair)[0].amax(1).min())


@pytest.mark.parametrize("count", [3, "auto"])
def test_every_kernel_is_found_through_a_gap_and_an_offset(count):
    y, _, h = mixture(3, 2)
    y[:, 500:560] = np.nan
    result = rt.deconvolve(y + 3, 12, n_kernels=count, sensor_axis=0, preset="spikes")
    assert result.kernel.shape == (3, 2, 12) and result.signal.shape == (3, 3000)
    assert worst_cosine(result.kernel, h) > 0.995 and result.route == "several"
    assert set(result.events()["kernel"]) == {0, 1, 2}
    assert (np.diff(np.square(result.signal).sum(1)) <= 0).all()


def test_each_axis_is_there_only_if_it_was_asked_for():
    y = mixture(1, 3)[0]
    result = rt.deconvolve(y.T, 12, sensor_axis=1)
    assert (result.kernel.shape, result.signal.shape) == ((3, 12), (3000,))
    assert result.reconstruction.shape == y.T.shape and "kernel" not in result.events()
    assert rt.deconvolve(mixture(2, 1)[0][0], 12, n_kernels=2).kernel.shape == (2, 12)


def test_pictures_take_several_kernels():
    y, _, h = mixture(2, 1, (4, 4), (80, 80), 0.008)
    assert worst_cosine(rt.deconvolve(y[0], (4, 4), n_kernels=2).kernel[:, None], h) > 0.99


def test_known_kernels_resolve_overlapping_events():
    h, x = mixture(2, 1)[2], np.zeros((2, 1, 400))
    x[0, 0, [100, 250]], x[1, 0, [102, 249]] = 2, -1.5
    y = rt.data.add_noise(rt.convolve(x, h, ndim=1).sum(0)[0], 35, 0)
    assert_allclose(rt.deconvolve(y, kernel=h[:, 0], n_kernels=2).signal, x[:, 0], atol=0.05)


@pytest.mark.parametrize(("count", "sensors"), [(3, 2), (2, 3)])
def test_known_kernels_need_not_be_as_many_as_the_sensors(count, sensors):
    y, x, h = mixture(count, sensors, space=(800,))
    result = rt.deconvolve(y, kernel=5 * h, n_kernels=count, sensor_axis=0)
    assert_allclose(5 * result.signal, x, atol=0.1)


@lenient
def test_known_non_negative_kernels_keep_their_scale():
    _, x, h = mixture(2, 3, space=(800,))
    y = rt.data.add_noise(rt.convolve(x[:, None], abs(h), ndim=1).sum(0), 40, 0)
    result = rt.deconvolve(y, kernel=abs(h), n_kernels=2, sensor_axis=0, nonnegative_kernel=True)
    assert_allclose(result.signal, x, atol=0.1)


@lenient
def test_too_many_kernels_and_too_few_are_both_named():
    spare = rt.deconvolve(mixture(1, 1)[0][0], 12, n_kernels=3).status
    assert spare in (rt.Status.DUPLICATE_KERNELS, rt.Status.UNUSED_KERNEL)
    status = rt.deconvolve(mixture(2, 1)[0][0], 12).status
    assert status is rt.Status.SECOND_SHAPE and "n_kernels" in status.cure


@pytest.mark.parametrize("options", [{"preset": "photo"}, {"method": "paper"}])
def test_what_has_one_kernel_refuses_more(options):
    with pytest.raises(ValueError, match="n_kernels"):
        rt.deconvolve(np.ones((30, 30)), (3, 3), n_kernels=2, **options)


@pytest.mark.parametrize(
    "make",
    [lambda: rt.Deconvolve(12, n_kernels=2, sensor_axis=1), lambda: rt.ROCO(12, 30, n_kernels=2)],
)
def test_the_layers_find_them_too_and_pass_a_gradient(make):
    y, _, h = mixture(2, 2)
    data = torch.tensor(y).float()[None].requires_grad_()
    result = make().solve(data)
    result.signal.square().sum().backward()
    assert worst_cosine(result.kernel[0].detach(), h) > 0.99
    assert result.signal.shape == (1, 2, 3000) and data.grad.isfinite().all() and data.grad.any()
