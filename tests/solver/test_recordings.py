"""Noise, baselines, gaps, known kernels and long input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rocotorch as rt
from rocotorch.applications.events.sparse import known_kernel, solve
from rocotorch.applications.table import SOLVER_PRESETS
from rocotorch.data import add_noise, sparse_signal, synthetic
from rocotorch.metrics import kernel_cosine, kernel_error


@pytest.mark.parametrize("snr", [10, 20, 30])
def test_noisy_kernels_are_near_least_squares_given_the_signal(snr):
    ours, oracle = [], []
    for seed in range(9):
        y, x, h = synthetic(800, 10, snr=snr, seed=seed)
        shifted = np.stack([np.roll(x, k - 5) for k in range(10)], 1)
        result = rt.deconvolve(y, 10, boundary="circular")
        assert result.noise == pytest.approx(np.std(y - shifted @ h), rel=0.15)
        ours.append(kernel_error(result.kernel, h))
        oracle.append(kernel_error(np.linalg.lstsq(shifted, y, rcond=None)[0], h))
    assert np.median(ours) < 1.5 * np.median(oracle)


def test_a_larger_given_noise_gives_a_sparser_signal():
    y = synthetic(800, 10, snr=30, seed=0).y
    low, high = (rt.deconvolve(y, 10, noise=noise) for noise in (0.01, 0.15))
    assert high.noise == pytest.approx(0.15)
    assert np.count_nonzero(high.signal) < np.count_nonzero(low.signal)


@pytest.mark.parametrize("kind", ["constant", "smooth"])
def test_baselines_are_separated(kind):
    y, _, h = synthetic(2000, 10, 0.03, snr=30, seed=0)
    drift = 100 + (kind == "smooth") * np.sin(np.arange(2000) / 150)
    result = rt.deconvolve(y + drift, 10, baseline=kind)
    assert kernel_error(result.kernel, h) < 0.01
    assert np.abs(result.baseline - drift).max() < 0.03


def test_missing_samples_are_filled_in():
    y, _, h = synthetic(800, 10, seed=0)
    gappy = np.where(np.random.default_rng(0).random(800) < 0.05, np.nan, y)
    result = rt.deconvolve(gappy, 10, boundary="circular")
    assert kernel_error(result.kernel, h) < 1e-8
    assert_allclose(result.reconstruction, y, atol=1e-6)


def test_a_known_kernel_comes_back_unchanged_with_its_signal():
    y, x, h = synthetic(500, 10, seed=0)
    result = rt.deconvolve(y, kernel=-2 * h, boundary="circular")
    assert_array_equal(result.kernel, -2 * h)
    assert_allclose(result.signal, -x / 2, atol=1e-9)


def test_a_long_smooth_kernel_in_a_window_twice_its_size():
    time = np.linspace(-4, 4, 101)
    h = (1 - time**2) * np.exp(-(time**2) / 2)
    y = add_noise(rt.convolve(sparse_signal(6000, 0.005, seed=0), h), 20, seed=0)
    assert kernel_cosine(rt.deconvolve(y, 200).kernel, h) > 0.995


def test_the_calcium_preset_finds_spikes_and_equals_its_options():
    rng, time = np.random.default_rng(0), np.arange(4000) / 30
    spikes = (rng.random(4000) < 0.01).astype(float)
    h = np.exp(-time[:60] / 0.4) - np.exp(-time[:60] / 0.03)
    y = (
        rt.convolve(spikes, h, origin="start")
        + 0.3 * np.sin(time / 20)
        + 0.1 * rng.standard_normal(4000)
    )
    result = rt.deconvolve(y, 60, preset="calcium")
    assert rt.metrics.spike_score(result.signal, time, time[spikes > 0]) > 0.85
    assert_array_equal(rt.deconvolve(y, 60, **SOLVER_PRESETS["calcium"]).signal, result.signal)
    assert not rt.deconvolve(
        y[:500] + 0.3, kernel=h, preset="calcium", baseline=None
    ).baseline.any()


def test_the_points_preset():
    h = rt.data.motion_kernel((9, 9), seed=0)
    y = add_noise(rt.convolve(np.abs(sparse_signal((64, 64), 0.01, seed=0)), h), 20, seed=0)
    assert kernel_cosine(rt.deconvolve(y + 100, (9, 9), preset="points").kernel, h) > 0.995


@pytest.mark.parametrize("boundary", ["open", "circular"])
@pytest.mark.parametrize("baseline", [None, "constant", "smooth"])
def test_tiles_leave_no_seams(monkeypatch, boundary, baseline):
    monkeypatch.setattr(solve, "_REFINED_SAMPLES", 9000)
    monkeypatch.setattr(known_kernel, "_POLISH_TILE_SAMPLES", 1000)
    y, x, h = synthetic(12_000, 8, 0.03, snr=50, boundary=boundary, seed=0)
    level = 3 * (baseline is not None)
    result = rt.deconvolve(y + level, 8, boundary=boundary, baseline=baseline)
    assert kernel_error(result.kernel, h) < 1e-3
    assert np.abs(np.abs(result.signal) - np.abs(x))[8:-8].max() < 0.01
    assert np.abs(result.baseline - level).max() < 0.01


def test_a_star_field_in_tiles_matches_one_piece(monkeypatch):
    h, x = rt.data.gaussian_kernel((9, 9), seed=3), np.abs(sparse_signal((200, 200), 0.002, seed=1))
    sky = np.linspace(1, 1.05, 200)
    y = rt.convolve(x, h) + sky + 1e-3 * np.random.default_rng(0).standard_normal(x.shape)
    whole = rt.deconvolve(y, kernel=h, preset="points")
    monkeypatch.setattr(known_kernel, "_POLISH_TILE_SAMPLES", 4000)
    tiled = rt.deconvolve(y, kernel=h, preset="points")
    assert np.abs(tiled.baseline - sky).max() < 1e-3
    assert np.abs(tiled.reconstruction - whole.reconstruction).max() < 5e-3


@pytest.mark.parametrize(("snr", "error"), [(None, 1e-6), (30, 0.02)])
def test_stars_on_the_grid_give_their_exact_shape(snr, error):
    h = rt.data.gaussian_kernel((11, 11), seed=3)
    y = rt.convolve(np.abs(sparse_signal((96, 96), 0.004, seed=1)), h)
    y = y if snr is None else add_noise(y, snr, seed=0)
    assert kernel_error(rt.deconvolve(y, (11, 11), preset="points").kernel, h) < error
