"""What is neither event nor noise is fitted or set aside, and clean data is left alone."""

import numpy as np
import pytest
from examples import calcium, pulses, stars
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import rocotorch as rt
from rocotorch.core import Geometry
from rocotorch.metrics import kernel_cosine
from rocotorch.noise import artefacts, trends

TIME = np.arange(4000)
ONSETS = np.arange(70, 3900, 173)


@given(frequency=st.floats(0.3, 3), phase=st.floats(0, 6), scale=st.sampled_from([1e-9, 1, 1e9]))
def test_hum_is_found_at_any_frequency_and_scale(frequency, phase, scale):
    tone = 0.3 * np.sin(frequency * TIME + phase)
    found = trends.hum(scale * (pulses()[0] + tone)[None], 25) / scale
    assert np.std(found - tone) < 0.02


@given(seed=st.integers(0, 1000))
def test_clean_pulses_have_no_artefacts(seed):
    suspected = artefacts.screen(pulses(seed)[0][None], Geometry((25,)), True)[1]
    assert not (suspected.missing.any() or suspected.outliers.any() or suspected.background.any())


@pytest.mark.parametrize(
    "background",
    [0.4 * np.sin(2.1 * TIME), 0.6 * np.sin(TIME / 18), 3.0 * (TIME > 1777)],
    ids=["hum", "wander", "step"],
)
def test_a_background_shows_in_the_baseline(background):
    y, places, h = pulses()
    result = rt.deconvolve(y + background, 25, preset="spikes")
    assert np.std(result.baseline - background) < 0.04 and kernel_cosine(result.kernel, h) > 0.99
    assert abs(len(result.events()["snr"]) - len(places)) <= 4


def test_a_burst_of_movement_is_set_aside():
    y, _, h = pulses()
    y[2000:2400] += ndimage.gaussian_filter1d(4 * np.random.default_rng(1).standard_normal(400), 2)
    result = rt.deconvolve(y, 25, preset="spikes")
    assert result.outliers[2020:2380].all() and result.outliers.sum() < 700
    assert kernel_cosine(result.kernel, h) > 0.99


def test_a_muted_stretch_does_not_lower_the_noise():
    y = pulses()[0]
    y[1000:2400] = 0
    assert rt.deconvolve(y, 25).noise == pytest.approx(0.04, rel=0.1)


@pytest.mark.parametrize(
    "spoil",
    [lambda y: y - 3 * (TIME > 2222), lambda y: y + 3 * (TIME % 500 // 5 == 30)],
    ids=["joined", "flashes"],
)
def test_calcium_keeps_its_events(spoil):
    y = calcium(ONSETS, 4000, np.random.default_rng(0))
    clean, spoilt = (rt.deconvolve(z, 60, preset="calcium").events() for z in (y, spoil(y)))
    assert len(spoilt["snr"]) <= len(clean["snr"]) + 2
    assert (np.abs(spoilt["position_0"][:, None] - ONSETS).min(0) < 3).sum() >= len(ONSETS) - 1


def test_lost_frames_hold_no_events_and_do_not_lower_the_noise():
    y, lost = calcium(ONSETS, 4000, np.random.default_rng(0)), TIME % 400 < 150
    result = rt.deconvolve(np.where(lost, np.nan, y), 60, preset="calcium")
    assert result.noise > 0.045 and not result.signal[lost].any()


def test_band_passed_noise_is_not_listed_as_events():
    rng, band = np.random.default_rng(0), signal.butter(4, [0.04, 0.25], "band", output="sos")
    h = signal.sosfiltfilt(band, np.arange(401) == 200)[170:231]
    x = np.bincount(ONSETS, rng.choice([-1, 1], len(ONSETS)), 4000)
    y = rt.convolve(x, h / h.max()) + signal.sosfiltfilt(band, 0.08 * rng.standard_normal(4000))
    assert len(ONSETS) <= len(rt.deconvolve(y, kernel=h).events()["snr"]) < 1.5 * len(ONSETS)


def test_hot_lines_are_outliers_and_not_stars():
    rng = np.random.default_rng(0)
    places = np.mgrid[12:90:16, 12:90:16].reshape(2, -1).T + rng.uniform(-2, 2, (25, 2))
    y = stars(places, rng.uniform(150, 500, 25)) + 50 + 4 * rng.standard_normal((96, 96))
    y[:, 36] += 200
    y[68] -= 40
    result = rt.deconvolve(y, (11, 11), preset="points")
    assert result.outliers[:, 36].all() and result.outliers[68].all()
    assert 25 <= len(result.events()["snr"]) <= 26
