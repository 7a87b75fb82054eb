"""Amplitudes, error bars and peaks of events; and clean data, which must be left alone."""

import numpy as np
import pytest
import torch
from examples import stars
from scipy.ndimage import gaussian_filter1d
from scipy.stats import exponnorm

import rocotorch as rt
from rocotorch.applications.events import decluttering


def chromatogram(seed, noise=0.2):
    rng, time = np.random.default_rng(seed), np.arange(2400)
    places = np.linspace(150, 2250, 12) + rng.uniform(-30, 30, 12)
    places = np.sort(np.r_[places, places[[2, 6, 9]] + [14, 18, 25]])
    areas = rng.uniform(200, 1000, len(places))
    y = sum(a * exponnorm.pdf(time, 1.2, p, 5) for p, a in zip(places, areas, strict=True))
    return y + 5 + 0.002 * time + noise * rng.standard_normal(len(time)), places, areas


@pytest.mark.parametrize("seed", [3, 4])
def test_a_clean_chromatogram_keeps_every_peak_with_its_area(seed):
    y, places, areas = chromatogram(seed)
    result = rt.deconvolve(y, preset="spikes")
    events = result.events()
    strong = events["amplitude"] > 0.05 * events["amplitude"].max()
    assert not result.outliers.any() and result.noise < 0.4 and strong.sum() == len(places)
    ratios = events["amplitude"][strong] / areas
    assert np.ptp(ratios) < 0.05 * ratios.mean()
    mode = np.linspace(0, 10, 1001)[exponnorm.pdf(np.linspace(0, 10, 1001), 1.2, 0, 5).argmax()]
    assert np.abs(events["peak_position_0"][strong] - places - mode).max() < 0.5


@pytest.mark.parametrize("known", [False, True])
def test_bright_stars_keep_their_flux_within_the_error_bars(known):
    rng = np.random.default_rng(0)
    places = np.reshape(np.mgrid[12:120:20, 12:120:20].T, (-1, 2)) + rng.uniform(-4, 4, (36, 2))
    peaks = np.geomspace(400, 2e5, 36)
    y = rng.poisson(900 + stars(places, peaks, 128, 1.1))
    psf = stars([(5, 5)], [1 / (2 * np.pi * 1.1**2)], 11, 1.1)
    events = rt.deconvolve(y, (11, 11), preset="points", kernel=psf if known else None).events()
    found = np.c_[events["position_0"], events["position_1"]]
    rows = np.linalg.norm(found - places[:, None], axis=2).argmin(1)
    fluxes = peaks * 2 * np.pi * 1.1**2
    assert np.abs(events["amplitude"][rows] / fluxes - 1)[18:].max() < 0.03
    if known:
        assert (
            0.6
            < np.std((events["amplitude"][rows] - fluxes) / events["amplitude_error"][rows])
            < 1.6
        )
        assert (
            0.6 < np.std((found[rows, 0] - places[:, 0]) / events["position_error_0"][rows]) < 1.6
        )


def test_a_known_kernel_fits_a_plain_background_and_says_so():
    rng, h = np.random.default_rng(0), np.hanning(9) / np.hanning(9).sum()
    x = np.bincount([60, 200, 410], [50, 80, 120], 500)
    y = rt.convolve(x, h) + 0.1 * rng.standard_normal(500)
    with pytest.warns(UserWarning, match="background"):
        result = rt.deconvolve(y + 7, kernel=h)
    events = result.events()
    assert np.allclose(events["amplitude"][events["snr"] > 5], [50, 80, 120], atol=1.5)
    assert not rt.deconvolve(y, kernel=h).baseline.any()


def test_a_warning_says_how_many_samples_were_set_aside_and_where():
    y = chromatogram(3)[0]
    y[1000] += 900
    with pytest.warns(UserWarning, match=r"1 samples were set aside.*\[1000:1001\]"):
        assert rt.deconvolve(y, 71, preset="spikes").reliable


def test_a_layers_events_have_error_bars():
    y = torch.tensor(rt.data.synthetic(400, 10, 0.03, snr=25, seed=0).y).float()[None, None]
    events = rt.pretrained("spikes").solve(y).events()
    assert (
        0.5 < np.median(np.abs(events["amplitude"]) / events["amplitude_error"] / events["snr"]) < 2
    )


@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_burst_of_noise_that_events_can_fit_is_flagged_and_nothing_is_lost(seed):
    rng, h = np.random.default_rng(seed), np.diff(np.hanning(22))
    places = np.arange(200, 7900, 300) + rng.integers(-40, 40, 26)
    y = rt.convolve(np.bincount(places, minlength=8000), h / h.max()) + rng.normal(0, 0.01, 8000)
    y[3000:4000] += gaussian_filter1d(rng.normal(0, 0.3, 1000), 3)
    result = rt.deconvolve(y, 25, preset="spikes")
    heights = np.abs(result.events()["amplitude"])
    assert not result.reliable and not result.outliers[places].any()
    assert np.sum(heights > heights.max() / 2) == len(places)


def test_events_are_measured_on_the_outliers_that_they_were_fitted_to(monkeypatch):
    def mark_the_middle(solver, task, first):
        marked = np.abs(np.arange(task.y.size) - 1200).reshape(task.y.shape) < 300
        return first._replace(outliers=marked)

    y = chromatogram(3)[0]
    monkeypatch.setattr(decluttering, "solve", lambda solver, task, first: first)
    expected = rt.deconvolve(y, 71, preset="spikes").events()
    monkeypatch.setattr(decluttering, "solve", mark_the_middle)
    with pytest.warns(UserWarning, match="set aside"):
        events = rt.deconvolve(y, 71, preset="spikes").events()
    found, wanted = (each["amplitude"][each["snr"] > 50] for each in (events, expected))
    assert len(wanted) == 15 and np.allclose(found, wanted, rtol=0.03)


def test_a_dense_picture_is_listed_without_a_joint_fit():
    rng, h = np.random.default_rng(0), np.array([[0, 1, 0], [-1, 4, 0], [0, 0, 1.0]])
    x = rng.choice([-1, 0, 1], (96, 96), p=[0.04, 0.92, 0.04])
    y = rt.convolve(x, h) + rng.normal(0, 0.02, x.shape)
    events = rt.deconvolve(y, kernel=h).events()
    rows, columns = (events[f"position_{axis}"] for axis in range(2))
    assert len(rows) > 600 and np.allclose(rows, rows.round())
    errors = events["amplitude"] - x[rows.round().astype(int), columns.round().astype(int)]
    assert 0.7 < np.std(errors / events["amplitude_error"]) < 1.5
