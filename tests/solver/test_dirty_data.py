"""Noise on empty backgrounds, outliers, photon counts, margins and clipping."""

import numpy as np
import pytest
from examples import shaken, stars
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import fftconvolve
from strategies import seeds

import rocotorch as rt
from rocotorch.metrics import kernel_cosine, kernel_error, psnr
from rocotorch.noise import defects

BELL = stars([(5, 5)], [1], 11)


def star_field(rng):
    return stars(rng.integers(6, 90, (40, 2)), rng.uniform(0.3, 1, 40))


@pytest.mark.parametrize(
    "spoil", [lambda y, noise: y + 1e-3 * noise, lambda y, _: np.round(255 * y) / 255]
)
@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
def test_digits_survive_noise_and_rounding(spoil):
    y, x, _ = map(
        np.stack, zip(*map(rt.data.paper_blur, rt.data.digits()[:6], range(6)), strict=True)
    )
    y = spoil(y, np.random.default_rng(0).standard_normal(y.shape))
    assert (
        psnr(rt.deconvolve(y, 9, boundary="circular", nonnegative=True).signal, x, 1) > 35
    ).all()


@given(seeds)
def test_glitches_are_reported_and_leave_the_kernel_alone(seed):
    y, _, h = rt.data.synthetic(2000, 10, 0.05, snr=30, boundary="open", seed=seed)
    places = np.random.default_rng(seed).choice(np.arange(10, 1990, 20), 2, replace=False)
    y[places] += 10 * np.abs(y).max()
    result = rt.deconvolve(y, 10)
    assert_array_equal(np.flatnonzero(result.outliers), np.sort(places))
    assert kernel_error(result.kernel, h) < 0.01


def test_a_bright_event_is_no_outlier():
    x = rt.data.sparse_signal(2000, 0.03, seed=0)
    x[1000] = 50
    y = rt.convolve(x, [0.1, 1, -0.2, 0.15]) + 0.01 * np.random.default_rng(0).standard_normal(2000)
    result = rt.deconvolve(y, 4)
    assert not result.outliers.any() and np.abs(result.signal).max() == pytest.approx(52, rel=0.03)


def test_hot_pixels_and_a_cosmic_ray():
    rng = np.random.default_rng(1)
    y = 100 + 500 * star_field(rng) + 5 * rng.standard_normal((96, 96))
    hot = np.zeros(y.shape, bool)
    hot[[11, 40, 77, 78], [70, 23, 51, 52]] = True
    result = rt.deconvolve(np.where(hot, 65535, y), (11, 11), preset="points")
    assert_array_equal(result.outliers, hot)
    assert kernel_cosine(result.kernel, BELL) > 0.99


def test_a_few_photons_on_a_dark_background():
    rng = np.random.default_rng(2)
    result = rt.deconvolve(rng.poisson(0.02 + 10 * star_field(rng)), (11, 11), preset="points")
    assert kernel_cosine(result.kernel, BELL) > 0.96


def test_zero_padding_is_not_taken_for_an_absence_of_noise():
    y = rt.data.synthetic(800, 10, snr=20, boundary="open", seed=0).y
    plain, padded = rt.deconvolve(y, 10), rt.deconvolve(np.pad(y, 500), 10)
    assert padded.noise == pytest.approx(plain.noise, rel=0.1)


def test_clipped_echoes_are_unknown():
    y, _, h = rt.data.synthetic(3000, 10, 0.03, snr=40, boundary="open", seed=0)
    assert kernel_error(rt.deconvolve(y.clip(-0.6, 0.6), 10).kernel, h) < 0.01


@pytest.mark.parametrize("spoil", ["margin", "blown", "hot"])
def test_a_photograph_with_a_margin_blown_highlights_or_hot_pixels(spoil):
    y, x, h = shaken(128, 9)
    if spoil == "hot":
        y[[20, 70, 100], [90, 30, 64]] = 30
    pad = 20 * (spoil == "margin")
    y, x = (np.minimum(part, 0.85) for part in (y, x)) if spoil == "blown" else (y, x)
    result = rt.deconvolve(np.pad(y, pad), (9, 9), preset="photo")
    assert kernel_cosine(result.kernel, h) > 0.85 and result.outliers.sum() == 3 * (spoil == "hot")
    assert psnr(result.signal[pad : pad + 128, pad : pad + 128], x, aligned=False) > 28


@pytest.mark.parametrize("spoil", ["blown", "clipped", "dead pixels"])
def test_gaps_hardly_change_a_photographs_kernel(spoil):
    h = rt.data.motion_kernel((13, 13), seed=3)
    y = fftconvolve(rt.data.photograph().mean(0), h, "valid")[60:316, 120:376]
    rng = np.random.default_rng(0)
    y += 0.003 * rng.standard_normal(y.shape)
    white = np.quantile(y, 0.9)
    spoilt = {
        "blown": np.where(y > white, np.nan, y),
        "clipped": np.minimum(y, white),
        "dead pixels": np.where(rng.random(y.shape) < 0.02, np.nan, y),
    }[spoil]
    plain, found = (rt.deconvolve(each, h.shape, preset="photo") for each in (y, spoilt))
    assert found.reliable
    assert kernel_cosine(found.kernel, h) > max(kernel_cosine(plain.kernel, h) - 0.05, 0.85)


def test_only_gaps_among_the_brightest_values_are_highlights():
    y = np.tile(np.linspace(0, 1, 40), (1, 40, 1))
    y[0, 5:10, 36:] = y[0, 20:30, 10:20] = np.nan
    assert_array_equal(defects.blown(y), np.isnan(y) & (np.arange(40) > 30))


def test_a_known_kernel_may_be_deeper_than_the_stack():
    z, i, j = np.mgrid[-7:8, -3:4, -3:4]
    h, x = np.exp(-(z**2 / 6 + i**2 + j**2) / 2), np.zeros((9, 20, 20))
    x[4, 10, 12] = 1
    assert_allclose(
        rt.deconvolve(fftconvolve(x, h, "same"), kernel=h, nonnegative=True).signal, x, atol=1e-4
    )


def test_a_batch_of_known_kernels_needs_its_size():
    with pytest.raises(ValueError, match=r"kernel_size=\(5,\)"):
        rt.deconvolve(np.ones((3, 50)), kernel=np.ones((3, 5)))
