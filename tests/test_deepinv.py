import pytest
import torch
from examples import rectangles
from torch.testing import assert_close

import rocotorch as rt

deepinv = pytest.importorskip("deepinv")
from rocotorch.deepinv import ROCOReconstructor  # noqa: E402


@pytest.mark.parametrize("size", [(3, 3), (4, 4), (2, 5)])
@pytest.mark.parametrize("kind", ["Blur", "BlurFFT"])
def test_found_kernels_go_into_the_physics_unchanged(size, kind):
    x = torch.tensor(rt.data.sparse_signal((2, 3, 24, 25), 0.02, seed=0)).float()
    h = torch.tensor(rt.data.random_kernel(size, seed=0)).float()[None, None]

    def physics(kernel):
        if kind == "Blur":
            return deepinv.physics.Blur(kernel, padding="circular")
        return deepinv.physics.BlurFFT((3, 24, 25), kernel)

    y, model = physics(h)(x), ROCOReconstructor()
    assert isinstance(model, deepinv.models.Reconstructor)
    assert_close(y, rt.convolve(x, h[0, 0], boundary="circular"), atol=1e-5, rtol=0)
    estimate = model(y, physics(torch.ones_like(h)))  # a wrong filter: only its size is read
    assert_close(physics(model.filter)(estimate), y, atol=1e-4, rtol=0)


@pytest.mark.parametrize("size", [(5, 5), (4, 6)])
def test_valid_padding_gives_the_larger_image_in_register(size):
    x = torch.tensor(rectangles(64)).float()[None, None]
    physics = deepinv.physics.Blur(
        torch.tensor(rt.data.motion_kernel(size, seed=0)).float()[None, None]
    )
    estimate = ROCOReconstructor(blind=False, preset="photo")(physics(x), physics)
    assert estimate.shape == x.shape
    assert (estimate - x)[..., 6:-6, 6:-6].abs().mean() < 0.005


def test_gradients_reach_a_wrapped_network():
    model = ROCOReconstructor(rt.UnrolledROCO((3, 3), 2))
    model(torch.tensor(rectangles(24)).float()[None, None], None).square().sum().backward()
    assert all(parameter.grad != 0 for parameter in model.parameters())


def test_physics_that_is_not_a_plain_blur_is_refused():
    physics = deepinv.physics.Downsampling((1, 16, 16), filter="gaussian", factor=2)
    with pytest.raises(ValueError, match="not a plain blur"):
        ROCOReconstructor(3)(torch.rand(1, 1, 8, 8), physics)


def test_a_network_takes_the_physics_filter():
    x, h = torch.tensor(rt.data.digits()[:2, None]).float(), rt.data.motion_kernel((5, 5), 0)
    physics = deepinv.physics.Blur(torch.tensor(h).float()[None, None], padding="circular")
    model = ROCOReconstructor(rt.pretrained("text"), blind=False)
    assert (model(physics(x), physics) - x).abs().mean() < 0.005
    assert_close(model.filter[:1], physics.filter)
