"""Layers that solve the paper's problem: `starts`, the spike networks, and their verdict."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.metrics import kernel_error


def trials(count, shape=400, size=10, theta=0.08, **options):
    drawn = [rt.data.synthetic(shape, size, theta, seed=seed, **options) for seed in range(count)]
    y, _, h = map(np.stack, zip(*drawn, strict=True))
    return torch.tensor(y).float()[:, None], h


@torch.no_grad()
def errors(network, y, h):
    return kernel_error(network.solve(y).kernel.numpy(), h, h.ndim - 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rt.ROCO(10, 100, starts=4, noise="auto"),
        lambda: rt.ROCO(10, 20, starts=4, noise="auto", method="tangent"),
        lambda: rt.pretrained("spikes-rho"),
        lambda: rt.pretrained("spikes"),
    ],
    ids=["lifted", "tangent", "spikes-rho", "spikes"],
)
def test_kernels_are_found_through_gaps_an_offset_and_open_ends(make):
    y, h = trials(12, snr=30, boundary="open")
    y[..., 100:120] = torch.nan
    assert (errors(make(), 40 * y + 7, h) < 0.1).sum() >= 11


@pytest.mark.parametrize(
    ("shape", "size", "theta"),
    [(2000, 40, 0.03), ((40, 40), (4, 4), 0.02), ((16, 16, 16), (3, 3, 3), 0.01)],
)
def test_spikes_takes_any_size_and_dimension(shape, size, theta):
    y, h = trials(3, shape, size, theta, snr=25)
    assert errors(rt.pretrained("spikes", kernel_size=size, boundary="circular"), y, h).max() < 0.1


def test_the_verdict_passes_spikes_and_flags_noise_and_zeros():
    y = trials(1, snr=25)[0]
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    result = rt.pretrained("spikes").solve(torch.cat([y, noise, 0 * y]))
    assert result.reliable.tolist() == [True, False, False] and result.signal.isfinite().all()


@given(
    method=st.sampled_from(["roco", "paper", "tangent"]),
    starts=st.sampled_from([None, 1, 50]),
    length=st.integers(6, 60),
)
def test_start_layers_and_finish_are_the_whole_network(method, starts, length):
    net = rt.UnrolledROCO(5, 2, method=method, starts=starts)
    y = torch.randn(2, 2, length, generator=torch.Generator().manual_seed(length)) ** 3
    whole = net(y)
    assert whole.isfinite().all()
    assert_close(net.finish(nn.Sequential(*net.layers)(net.start(y))), whole)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="larger than the signal"):
        rt.pretrained("spikes")(torch.rand(1, 1, 6))
    with pytest.raises(TypeError, match="takes no options"):
        rt.pretrained("mnist", starts=2)
