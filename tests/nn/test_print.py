"""Photographs of print: the network, blending back, and whether a kernel explains the picture."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from examples import blocks, rectangles, shaken
from PIL import Image
from scipy import ndimage
from torch.testing import assert_close

import rocotorch as rt
from rocotorch.applications.text import route
from rocotorch.pictures import blending
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Task
from rocotorch.solver.workers import WorkerPool
from rocotorch.train import Blur, PrintDataModule

PRINT = rt.pretrained("print").requires_grad_(False)
PHOTO = torch.tensor(rt.data.photograph()[:, 100:228, 190:318]).float().mean(0)[None, None]
TEXT = "\n".join(
    ["the quick brown fox", "jumps over a lazy dog", "and 45 wizards mix", "jugs of black quartz"]
)
PAGE = torch.tensor(0.85 - 0.7 * rt.data.printed(TEXT, (104, 200), 18)).float()[None, None]


def blurred(x, kernel, noise=0.01):
    return Blur(kernel, None, noise, "open")(x[0], np.random.default_rng(0))[0][None]


def gain(signal, y, x):
    return float(20 * ((y - x).norm() / (signal - x).norm()).log10())


@pytest.mark.parametrize("surface", [0.15, 0.4])
def test_a_label_on_a_dark_surface_is_restored(surface):
    x = F.pad(blocks(9)[1], [20] * 4, value=surface)
    y = blurred(x, rt.data.motion_kernel((9, 9), 2))
    assert gain(PRINT(y), y, x) > 5
    assert gain(rt.deconvolve(y[0, 0], (9, 9), preset="text").signal, y, x) > 5


def test_a_defocused_page_is_restored_and_not_flagged():
    y = blurred(PAGE, rt.data.defocus_kernel((9, 9), radius=3))
    for result in (PRINT.solve(y), rt.deconvolve(y[0, 0], (9, 9), preset="text")):
        assert result.reliable and gain(result.signal, y, PAGE) > 3


def test_a_sharp_page_and_its_padding_come_back_as_they_were():
    result = PRINT.solve(PAGE)
    assert result.status[0] is rt.Status.SHARP
    assert_close(result.signal, PAGE, atol=1e-4, rtol=0)
    padded = F.pad(blurred(PAGE, rt.data.motion_kernel((7, 7), 1)), [0, 30])
    assert not PRINT(padded)[..., -30:].any()


@pytest.mark.parametrize("name", ["digits", "text"])
@torch.no_grad()
def test_the_ink_networks_blend_back_on_a_photograph(name):
    network, y = rt.pretrained(name), blurred(PHOTO, rt.data.motion_kernel((5, 5), 1))
    result = network.solve(y)
    assert gain(network.train()(y), y, PHOTO) < -1 < gain(result.signal, y, PHOTO)
    assert not result.reliable


def test_blending_is_local():
    white = torch.randn(1, 1, 60, 240, generator=torch.Generator().manual_seed(0))
    residual = 0.01 * white + 0.1 * (torch.arange(240) >= 160)
    weights = blending.weights(0.1 * white, residual, torch.ones_like(white), torch.tensor([0.01]))
    assert weights[..., 20:100].min() > 0.99 and weights[..., 180:].max() < 0.1


@pytest.mark.parametrize("ndim", [1, 2])
def test_dense_bars_are_not_taken_for_uneven_lighting(ndim):
    rng = np.random.default_rng(0)
    x = 0.9 - 0.8 * np.pad(np.repeat(np.arange(59) % 2 == 0, 2 * rng.choice([1, 1, 2, 3], 59)), 16)
    x = torch.tensor(x).float().expand(1, 1, *[30] * (ndim - 1), -1)
    h = torch.ones(*[1] * (ndim - 1), 7) / 7
    y = blurred(x, h.numpy()) if ndim == 2 else Blur(h.numpy(), 7, 0.01, "open")(x[0], rng)[0][None]
    assert gain(rt.ROCO(h.shape, preset="text")(y, h), y, x) > 15


@pytest.mark.parametrize("fault", [None, "flipped", "shifted", "wrong"])
@pytest.mark.parametrize("tool", ["print", "photo-fast", "solver"])
@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
def test_a_known_kernel_must_explain_the_picture(tool, fault):
    y, _, h = shaken(128, 11, seed=5, noise=0.005)
    given = {
        None: h,
        "flipped": h[::-1, ::-1].copy(),
        "shifted": np.pad(h, [(0, 8), (8, 0)]),
        "wrong": h.T.copy(),
    }[fault]
    if tool == "solver":
        result = rt.deconvolve(y, kernel=given, preset="photo")
    else:
        result = rt.pretrained(tool, kernel_size=(19, 19)).solve(
            torch.tensor(y).float()[None, None], given
        )
    assert bool(result.reliable) == (fault is None)


@pytest.mark.parametrize(("name", "extent"), [("text", 9), ("digits", 9), ("print", 31)])
@torch.no_grad()
def test_a_blur_longer_than_the_window_is_not_reliable(name, extent):
    assert (
        not rt.pretrained(name)
        .solve(blurred(PAGE, rt.data.motion_kernel((extent, extent), 2)))
        .reliable
    )


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
def test_a_half_blurred_picture_is_not_called_sharp(axis):
    x = ndimage.gaussian_filter(rectangles(200) + rectangles(200, seed=1)[::-1, ::-1], 0.4) / 2
    y = np.where(np.indices(x.shape)[axis] < 90, x, ndimage.uniform_filter1d(x, 15, axis))
    y += 0.003 * np.random.default_rng(0).standard_normal(y.shape)
    assert not rt.deconvolve(y, (17, 17), preset="photo").reliable
    assert not rt.pretrained("photo-fast").solve(torch.tensor(y).float()[None, None]).reliable


def test_the_scenes_are_seeded_and_take_a_users_pictures(tmp_path):
    Image.fromarray(np.uint8(255 * rectangles(64))).save(tmp_path / "surface.png")
    modules = [
        PrintDataModule(crop=32, color=True, pictures=folder)
        for folder in (None, None, str(tmp_path))
    ]
    first, again, own = (next(iter(module.val_dataloader())) for module in modules)
    assert first[0].shape == (8, 3, 32, 32) and torch.equal(first[0], again[0])
    assert not torch.equal(first[1], own[1])
    with pytest.raises(ValueError, match="ttf"):
        PrintDataModule(fonts=str(tmp_path))


def test_the_route_replaces_a_wrong_kernel_that_the_ink_layers_accept():
    x, h = blocks(9)[1], rt.data.motion_kernel((9, 9), 5)
    y, options = blurred(x, h), Options((9, 9), prior="ink", nonnegative_kernel=True)
    task = Task(y[0].numpy(), 1e-7, options, WorkerPool())
    wrong = route._Candidate(route.INK, torch.tensor(h.T.copy()).float()[None], 1, rt.Status.OK)
    assert rt.metrics.kernel_cosine(route._confirmed(wrong, y, task).kernel[0], h) > 0.95


def test_a_long_blur_on_an_unevenly_lit_label_is_found_on_smaller_copies():
    x = F.interpolate(PAGE, scale_factor=2, mode="bilinear") * torch.linspace(0.6, 1, 400)
    x = F.pad(x, [24] * 4, value=0.2)
    y = blurred(x, rt.data.motion_kernel((21, 21), 3))
    assert gain(rt.deconvolve(y[0, 0], (25, 25), preset="text").signal, y, x) > 2
