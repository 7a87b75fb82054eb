import numpy as np
import pytest
import torch
from examples import rectangles
from numpy.testing import assert_allclose
from scipy import ndimage

import rocotorch as rt
from rocotorch.metrics import kernel_cosine, psnr
from rocotorch.noise import level
from rocotorch.pictures.edges import restore
from rocotorch.solver.options import Options


def test_a_shaken_colour_picture_gets_sharper_and_stays_in_place():
    x, h = 255 * rectangles(112, (3,)), rt.data.motion_kernel((9, 9), seed=2)
    y = rt.convolve(x, h[..., None])[8:-8, 8:-8]
    result = rt.deconvolve(y, (9, 9), preset="photo", channel_axis=-1)
    before, after = (
        psnr(image / 255, x[8:-8, 8:-8] / 255, aligned=False) for image in (y, result.signal)
    )
    assert after > before + 3 and kernel_cosine(result.kernel, h) > 0.9
    assert result.kernel.min() >= 0 and result.kernel.sum() == pytest.approx(1)
    assert result.signal.mean() == pytest.approx(y.mean(), rel=0.02)


def test_a_thin_white_rim_does_not_ring():
    x, h = rectangles(136) / 2, rt.data.motion_kernel((9, 9), seed=2)
    y = rt.convolve(x, h, boundary="circular")
    y[0], y[:, -2:] = 1, 1
    error = rt.deconvolve(y, (9, 9), preset="photo").signal - x
    assert np.abs(error[3:8, :-8]).mean() < 0.02


def test_a_sharp_picture_is_left_alone():
    x = rectangles(96)
    assert psnr(rt.deconvolve(x, (9, 9), preset="photo").signal, x, aligned=False) > 40


@pytest.mark.parametrize("size", [(7, 7), (6, 8)])
@pytest.mark.parametrize("boundary", ["open", "circular"])
def test_a_known_kernel_in_tiles_matches_one_piece(monkeypatch, size, boundary):
    x, h = rectangles(200), rt.data.motion_kernel(size, seed=0)
    y = rt.convolve(x, h, boundary="circular")
    y[50, 60:64] = np.nan
    whole = rt.deconvolve(y, kernel=h, preset="photo", boundary=boundary).signal
    monkeypatch.setattr(restore, "_TILE_SAMPLES", 100)
    tiled = rt.deconvolve(y, kernel=h, preset="photo", boundary=boundary).signal
    assert psnr(whole[8:-8, 8:-8], x[8:-8, 8:-8], aligned=False) > 38
    assert psnr(tiled, whole, aligned=False) > 50


@pytest.mark.parametrize("noise", [0, 0.003])
def test_steps(noise):
    rng = np.random.default_rng(0)
    x, h = 5 + rt.data.sparse_signal(1000, 0.02, rng).cumsum(), np.array([1, 2, 4, 5, 3, 2, 1]) / 18
    y = rt.convolve(x, h)[20:-20] + noise * rng.standard_normal(960)
    result = rt.deconvolve(y, 7, prior="edges", nonnegative_kernel=True)
    assert_allclose(result.signal, x[20:-20], atol=30 * noise + 1e-8)


def test_the_layer_sharpens_edges():
    x = torch.tensor(rectangles(48))[None, None]
    y = rt.convolve(x, rt.data.motion_kernel((5, 5), seed=0), boundary="circular")
    layer = rt.ROCO((5, 5), 100, prior="edges", nonnegative_kernel=True, boundary="circular")
    assert psnr(layer(y), x, 2) > psnr(y, x, 2) + 3


def test_grain_counts_as_noise_and_dense_blurred_detail_does_not():
    rng = np.random.default_rng(0)
    grain = ndimage.gaussian_filter(rng.standard_normal((200, 200)), 0.8)
    detail = ndimage.gaussian_filter(1.0 * (rng.random((200, 200)) < 0.3), 1.8)
    y = torch.tensor(np.stack([grain, detail]))[:, None]
    excess = level.excess_of_grain(y, level.of_pictures(y, "auto"))
    assert excess[0] > 0.3 * grain.std() and excess[1] == 0


def test_a_wrong_estimate_of_the_kernel_is_held_back_before_it_rings():
    x, h = rectangles(128), rt.data.motion_kernel((13, 13), seed=2)
    y = torch.tensor(rt.convolve(x, h)[12:-12, 12:-12]).float()[None, None]
    options, night = Options((13, 13), prior="edges"), torch.tensor([False])

    def gain(kernel, trust):
        kernel = torch.tensor(kernel).float()[None]
        found = restore.restore(y, kernel, options, trust, y > 9, night, None).signal
        before, after = (
            psnr(z[0, 0].numpy(), x[12:-12, 12:-12], aligned=False) for z in (y, found)
        )
        return after - before

    wrong = np.eye(13) / 13
    assert gain(wrong, None) < -4 and gain(wrong, torch.ones(1)) > -1.5
    assert gain(h, torch.ones(1)) == pytest.approx(gain(h, None))
