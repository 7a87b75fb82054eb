"""`photo-fast` on frames as they come: with bars, interlaced, large, and with a verdict."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from examples import picture
from scipy import ndimage

import rocotorch as rt
from rocotorch.pictures import overlays
from rocotorch.train import Blur
from rocotorch.unrolled import tiles

NETWORK = rt.pretrained("photo-fast").requires_grad_(False)
SHARP = torch.tensor(rt.data.photograph()[:, 60:260, 150:350]).float().mean(0)[None, None]


def blurred(kind="motion", size=11, **camera):
    y, h = Blur(kind, (size, size), 0.005, "open", **camera)(SHARP[0], np.random.default_rng(1))
    return y[None], h


def gain(x, y):
    return float(20 * ((y - SHARP).norm() / (x - SHARP).norm()).log10())


@pytest.mark.parametrize(
    "options",
    [{}, {"kind": rt.data.defocus_kernel((9, 9), radius=3)}, {"gamma": 2.2, "jpeg": 85}],
    ids=["shake", "defocus", "jpeg"],
)
def test_it_gains_under_what_cameras_do(options):
    y = blurred(**options)[0]
    result = NETWORK.solve(y)
    assert gain(result.signal, y) > 2 and result.reliable


@pytest.mark.parametrize(("padding", "level"), [([0, 0, 30, 30], 0), ([25, 40, 0, 0], 1)])
def test_bars_come_back_as_they_came_and_cost_little(padding, level):
    y = blurred()[0]
    result = NETWORK.solve(framed := F.pad(y, padding, value=level))
    assert torch.equal(result.signal[framed == level], framed[framed == level])
    assert result.outliers[framed == level].all()
    assert gain(F.pad(result.signal, [-n for n in padding]), y) > gain(NETWORK(y), y) - 1


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("shift", [3, 6, 15])
def test_an_interlaced_frame_comes_back_as_it_was(shift, turned):
    y = ndimage.gaussian_filter(SHARP[0, 0].numpy(), 0.7)
    y[1::2] = np.roll(y, shift, 1)[1::2]
    y = torch.from_numpy(y.T if turned else y)
    result = NETWORK.solve(y[None, None])
    assert result.status[0] is rt.Status.INTERLACED and torch.equal(result.signal[0, 0], y)
    with pytest.warns(rt.FitWarning, match="interlaced"):
        assert torch.allclose(rt.deconvolve(y, (9, 9), preset="photo").signal, y, atol=1e-5)


def test_noise_and_photographs_are_not_taken_for_interlaced():
    assert not overlays.is_interlaced(picture(200, 1, 12, 12)).any()
    assert not overlays.is_interlaced(torch.cat([SHARP, blurred("line")[0]])).any()


def test_large_frames_are_solved_in_tiles(monkeypatch):
    y = torch.cat([blurred()[0], blurred("line")[0]])
    whole = NETWORK(y)
    for name, value in {"_LARGE": 10_000, "_PART": 170, "_TILE": 100, "_OVERLAP": 2}.items():
        monkeypatch.setattr(tiles, name, value)
    result = NETWORK.solve(y)
    assert result.kernel.shape == (2, 15, 15) and result.status.shape == (2,)
    assert not torch.equal(result.signal, whole) and torch.equal(result.signal, NETWORK(y))
    assert all(gain(result.signal[i], y[i]) > gain(whole[i], y[i]) - 1 for i in (0, 1))


def test_a_wider_window_takes_a_longer_shake():
    y = blurred(size=23)[0]
    assert gain(rt.pretrained("photo-fast", kernel_size=(27, 27))(y).detach(), y) > 2


def test_the_verdict_on_a_sharp_frame_and_on_a_hopeless_one():
    assert NETWORK.solve(SHARP).reliable
    assert not NETWORK.solve(blurred(size=41)[0]).reliable


def test_the_verdict_on_frames_that_have_nothing_to_gain():
    ramp = torch.linspace(0, 1, 200) + 0.01 * picture(1, 1, 200, 200)
    statuses = NETWORK.solve(torch.cat([SHARP, ramp, 0 * ramp])).status
    assert statuses[0].reliable and not statuses[1].reliable and statuses[2] is rt.Status.NO_SIGNAL


@pytest.mark.parametrize("name", ["photo-fast", "photo"])
def test_one_pixel_comes_back_and_colours_last_are_refused(name):
    network = rt.pretrained(name)
    assert network(torch.full((1, 3, 1, 1), 0.3)).allclose(torch.tensor(0.3))
    with pytest.raises(ValueError, match="movedim"):
        network(picture(1, 32, 32, 3))
