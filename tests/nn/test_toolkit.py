"""The shipped networks on input as it comes, and the parts that a researcher can replace."""

import numpy as np
import pytest
import torch
from examples import picture, shaken
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.metrics import psnr
from rocotorch.nn import ROCO, UnrolledROCO


def blurred_digits(kernel, noise):
    x = rt.data.digits()[:24]
    y = rt.convolve(x, kernel, boundary="circular")
    y += noise * np.random.default_rng(0).standard_normal(y.shape)
    return (torch.tensor(part).float()[:, None] for part in (y, x))


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (255, 0), (3.2, -0.42), (-1, 1)])
def test_mnist_takes_any_scale_and_offset(gain, offset):
    y, x = blurred_digits(rt.data.motion_kernel((5, 5), 0), 0.01)
    out = (rt.pretrained("mnist")(gain * y + offset) - offset) / gain
    assert psnr(out, x, 2, aligned=False).mean() > 32


def test_photo_sharpens_colour_bytes_of_any_size():
    y, x, h = shaken(101, 9, (3,))
    y, x = (torch.tensor(255 * part[:90]).movedim(-1, 0)[None] for part in (y, x))
    result = rt.pretrained("photo").solve(y.clamp(0, 255).byte())
    assert (result.signal - x).norm() < 0.7 * (y - x).norm()
    assert rt.metrics.kernel_cosine(result.kernel[0], h) > 0.8


def test_mnist_paper_survives_noise():
    y, x = blurred_digits(rt.data.random_kernel((1, 9), 3), 0.001)
    assert psnr(rt.pretrained("mnist-paper")(y), x, 2).mean() > 25


def test_a_released_network_warns_outside_its_range():
    with pytest.warns(rt.FitWarning, match="rescale"):
        rt.pretrained("mnist-motion")(255 * picture(1, 1, 28, 28))


@given(st.floats(1e-3, 1e3), st.floats(-10, 10))
def test_standardising_commutes_with_scale_and_offset(gain, offset):
    network = UnrolledROCO((3, 3), 2, standardize=True, noise="auto").double()
    y = picture(2, 2, 10, 10, dtype=torch.float64)
    assert_close((network(gain * y + offset) - offset) / gain, network(y), atol=1e-6, rtol=0)


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, norms, threshold):
        return (norms - self.scale * threshold).relu()


class Denoiser(Shrink):
    def forward(self, x, sigma):
        return x / (1 + self.scale * sigma.view(-1, 1, 1))


@pytest.mark.parametrize("method", ["roco", "tangent"])
def test_a_users_parts_are_trained_and_hooks_fire(method):
    parts = {"shrinkage": Shrink(), "prior": Denoiser(), "learn_data_weight": True}
    network, kernels = UnrolledROCO(3, 3, method=method, rho=np.array([4, 5, 6]), **parts), []
    for layer in network.layers:
        layer.register_forward_hook(lambda layer, before, after: kernels.append(after.kernel))
    network(picture(2, 1, 30)).square().sum().backward()
    assert len(kernels) == 3 and all(p.grad != 0 for p in network.parameters())


def test_the_soft_threshold_as_a_module_changes_nothing():
    y = picture(2, 1, 30)
    assert_close(ROCO(3, 4, shrinkage=Shrink())(y), ROCO(3, 4)(y))


def test_gaps_do_not_lower_the_estimate_of_noise():
    y = torch.randn(1, 1, 4000, generator=torch.Generator().manual_seed(0))
    y[..., 1000:3000] = torch.nan
    assert ROCO(3, 1, noise="auto").solve(y).noise.item() == pytest.approx(1, rel=0.15)


def test_a_prior_of_the_wrong_dimension_is_named():
    with pytest.raises(ValueError, match=r"ConvPrior\(ndim=1\)"):
        ROCO(9, prior=rt.ConvPrior())


def test_loading_into_another_configuration_is_refused(tmp_path):
    rt.save(
        torch.compile(UnrolledROCO(np.int64(3), 2), backend="eager"), tmp_path / "net.safetensors"
    )
    with pytest.raises(ValueError, match="boundary"):
        rt.load(tmp_path / "net.safetensors", into=UnrolledROCO(3, 2, boundary="circular"))
