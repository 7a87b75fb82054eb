import numpy as np
import pytest
import torch
from examples import rectangles, stars
from numpy.testing import assert_allclose
from PIL import Image, ImageDraw
from scipy.ndimage import uniform_filter

import rocotorch as rt
from rocotorch.metrics import kernel_cosine, photo_psnr

SHAKE = rt.data.motion_kernel((17, 17), 1)
ALIKE = 0.8  # the lamps are at fractional places, and so is the kernel that they show


def lamps(seed=0):
    rng = np.random.default_rng(seed)
    return stars(rng.uniform(10, 182, (24, 2)), rng.uniform(4, 24, 24), 192, 0.6)


def photographed(light, gamma=1):
    noise = 0.003 * np.random.default_rng(0).standard_normal(light.shape)
    return np.minimum(light.clip(0) ** (1 / gamma) + noise, 1)


def night(seed=0, gamma=1):
    scene = lamps(seed) + (0.15 * rectangles(192, seed=seed)) ** gamma
    return photographed(rt.convolve(scene, SHAKE), gamma), photographed(scene, gamma)


@pytest.mark.parametrize(("seed", "gamma"), [(0, 1), (1, 1), (2, 2.2)])
def test_light_streaks_give_their_kernel_and_sharp_lights(seed, gamma):
    y, x = night(seed, gamma)
    result = rt.deconvolve(y, (19, 19), preset="photo")
    assert result.reliable and kernel_cosine(result.kernel, SHAKE) > ALIKE
    assert photo_psnr(result.signal, x) > photo_psnr(y, x) + 5
    assert result.signal.max() < 1 + 1e-6
    assert np.abs(result.reconstruction.clip(0, 1) - y).mean() < 0.02


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda y: 1e30 * y, {}),
        (lambda y: 4 * y - 1, {}),
        (lambda y: np.where(np.random.default_rng(0).random(y.shape) < 0.002, np.nan, y), {}),
        (lambda y: np.pad(y, 12), {}),
        (lambda y: y, {"origin": "start"}),
        (lambda y: y, {"boundary": "circular"}),
        (lambda y: y[..., None] * [1, 0.8, 0.3], {"channel_axis": -1}),
    ],
)
def test_the_streaks_are_found_in_any_form(change, options):
    result = rt.deconvolve(np.float32(change(night()[0])), (20, 20), preset="photo", **options)
    assert kernel_cosine(result.kernel, SHAKE) > ALIKE and np.isfinite(result.signal).all()


def test_a_window_shorter_than_the_streaks_is_called_so():
    with pytest.warns(rt.FitWarning, match="larger kernel_size"):
        rt.deconvolve(night()[0], (13, 13), preset="photo")


def white_text():
    page = Image.new("L", (192, 192))
    for row in range(0, 192, 20):
        ImageDraw.Draw(page).text((2, row), "little hills 111 of quick foxes "[row % 7 :] * 2, 230)
    return np.asarray(page) / 255


@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
@pytest.mark.parametrize(
    "scene",
    [
        lamps() + 0.15 * rectangles(192),
        uniform_filter(lamps(), (9, 6)) + 0.15 * rectangles(192),
        uniform_filter(lamps(), (2, 12)) + 0.15 * rectangles(192),
        white_text(),
    ],
    ids=["lamps", "windows", "tubes", "text"],
)
def test_shapes_that_repeat_in_a_sharp_picture_are_left_alone(scene):
    y = photographed(scene)
    assert_allclose(rt.deconvolve(y, (19, 19), preset="photo").signal, y, atol=1e-6)


def test_the_layer_gives_the_same_lights_and_a_gradient():
    pictures = np.stack([rt.convolve(rectangles(192), SHAKE), night()[0]])
    y = torch.tensor(pictures[:, None], requires_grad=True)
    signal = rt.Deconvolve((19, 19), preset="photo")(y)
    expected = rt.deconvolve(pictures[1], (19, 19), preset="photo").signal
    assert_allclose(signal[1, 0].detach(), expected, atol=1e-6)
    signal.square().sum().backward()
    assert y.grad.isfinite().all() and y.grad[1].any()


@pytest.mark.parametrize(
    "layer",
    [rt.Deconvolve((19, 19), preset="photo"), rt.EdgeKernel((15, 15))],
    ids=["lights", "kernel"],
)
def test_the_first_compiled_call_gives_the_same_answer(layer):
    y = torch.tensor(night()[0])[None, None]
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_allclose(compiled(y), layer(y), atol=1e-6)
