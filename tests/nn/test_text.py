"""`preset="text"`: digits, codes and pages."""

import numpy as np
import pytest
import torch
from examples import blocks, picture, shaken_digits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torch import nn
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.cli import main
from rocotorch.metrics import psnr

PROBLEMS = {
    "motion": {"kernel_size": (5, 5), "boundary": "circular"},
    "paper": {"kernel_size": (1, 9), "boundary": "circular", "nonnegative_kernel": False},
}


@pytest.mark.parametrize("blur", PROBLEMS)
@pytest.mark.parametrize("name", [None, "text-rho", "text"])
def test_the_layers_deblur_digits(name, blur):
    options = PROBLEMS[blur]
    network = rt.pretrained(name, **options) if name else rt.ROCO(preset="text", **options)
    found = rt.evaluate({"net": network}, "mnist", count=32, blur=blur)
    assert found.gain("net").mean() > 12 and (found.gain("net") < -1).sum() <= 1


@settings(max_examples=8)
@given(st.floats(-3, 3), st.floats(-5, 5), st.sampled_from([-1, 1]))
def test_any_scale_ground_and_polarity(decades, ground, sign):
    (y, x, _), gain = shaken_digits(6), sign * 10**decades
    found = rt.ROCO((5, 5), preset="text")(gain * (y + ground)) / gain - ground
    assert psnr(found, x, 2).mean() > psnr(y, x, 2).mean() + 10


@pytest.mark.parametrize("spoil", ["none", "colour", "uneven light"])
def test_a_shaken_code_comes_back(spoil):
    y, x, _ = blocks(9)
    factor = {
        "none": 1,
        "colour": torch.tensor([1, 0.8, 0.5]).view(3, 1, 1),
        "uneven light": torch.linspace(0.6, 1, y.shape[-1]),
    }[spoil]
    with torch.no_grad():
        found = rt.pretrained("text", kernel_size=(9, 9))(y * factor)
    assert (found - x * factor).norm() < 0.5 * ((y - x) * factor).norm()


def test_a_sharp_code_keeps_its_modules():
    x = blocks(9)[1]
    result = rt.pretrained("text", kernel_size=(13, 13)).solve(x)
    assert result.kernel.max() > 0.99 and (result.signal - x).abs().max() < 0.02


def test_sharp_digits_stay_sharp():
    x = shaken_digits(12)[1]
    assert psnr(rt.pretrained("text")(x).detach(), x, 2, aligned=False).mean() > 35


@pytest.mark.parametrize(
    "y",
    [
        torch.zeros(1, 1, 30, 30),
        torch.ones(1, 3, 30, 30),
        0.8 + 0.01 * torch.randn(1, 1, 40, 40, generator=torch.Generator().manual_seed(0)),
        torch.full((1, 1, 30, 30), torch.nan),
        torch.tensor(rt.data.photograph()[None, :, 100:196, 200:296]).float(),
    ],
    ids=["blank", "all ink", "noise", "missing", "photograph"],
)
def test_what_is_not_ink_gets_a_finite_and_unreliable_answer(y):
    y = y.clone().requires_grad_()
    result = rt.pretrained("text").solve(y)
    result.signal.sum().backward()
    assert result.signal.isfinite().all() and y.grad.isfinite().all() and not result.reliable


def test_a_picture_smaller_than_its_window_is_refused():
    with pytest.raises(ValueError, match="kernel"):
        rt.ROCO((9, 9), preset="text")(picture(1, 1, 6, 6))


def test_good_answers_are_reliable():
    y, x, _ = shaken_digits(16, noise=0.003)
    result = rt.pretrained("text").solve(y)
    assert result.reliable[psnr(result.signal.detach(), x, 2)[:, 0] > 32].float().mean() > 0.9


def test_an_untrained_cnn_as_the_prior_does_little_harm_and_learns():
    torch.manual_seed(0)
    cnn = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 1, 3, padding=1))
    network, (y, x, _) = rt.UnrolledROCO((5, 5), preset="text", prior=cnn), shaken_digits(6)
    (found := network(y)).square().sum().backward()
    assert psnr(found.detach(), x, 2).mean() > psnr(y, x, 2).mean() + 8
    assert all(layer.prior[0].weight.grad.any() for layer in network.layers)


def test_the_text_networks_hold_only_scalars():
    assert sum(weight.numel() for weight in rt.pretrained("text-rho").parameters()) == 24
    assert all(weight.ndim <= 1 for weight in rt.pretrained("text").parameters())


def test_the_solver_its_layer_and_the_command_agree(tmp_path):
    y, x, h = blocks(9)
    result = rt.deconvolve(y[0, 0].numpy(), (9, 9), preset="text")
    assert result.route == "ink" and rt.metrics.kernel_cosine(result.kernel, h) > 0.95
    layer = rt.Deconvolve((9, 9), preset="text")
    assert_close(layer(y)[0, 0], torch.from_numpy(result.signal), atol=1e-3, rtol=0)
    Image.fromarray(np.uint8(255 * y[0, 0].clamp(0, 1))).save(tmp_path / "page.png")
    assert main(["run", str(tmp_path / "page.png"), "--preset=text", "-o", str(tmp_path)]) == 0
    page = torch.tensor(rt.io.read(tmp_path / "page.deblurred.png").values / 255)
    assert (page - x).norm() < 0.7 * (y - x).norm()


def test_the_spikes_preset_solves_with_no_other_option():
    y, _, h = rt.data.synthetic(400, 10, 0.05, snr=25, seed=0)
    result = rt.ROCO(10, preset="spikes").solve(torch.tensor(y).float()[None, None])
    assert result.reliable and rt.metrics.kernel_error(result.kernel[0], h) < 0.1
