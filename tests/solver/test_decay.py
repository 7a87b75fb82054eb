"""The calcium preset."""

import numpy as np
import pytest
from examples import calcium
from scipy.ndimage import uniform_filter1d

import rocotorch as rt

ONSETS = np.cumsum(np.random.default_rng(0).integers(40, 190, 24))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y, rng: y,
        lambda y, rng: y - 0.8 * calcium(rng.integers(3000, size=5), 3000, rng, noise=0),
        lambda y, rng: y + 0.15 * np.sin(1.3 * np.arange(3000)),
        lambda y, rng: uniform_filter1d(y, 3),
        lambda y, rng: np.where(
            np.arange(3000) % 50 == 7, np.nan, y + np.sin(np.arange(3000) / 900)
        ),
    ],
    ids=["plain", "dips", "ripple", "smoothed", "drift and gaps"],
)
def test_events_stay_at_their_onsets(spoil):
    rng = np.random.default_rng(1)
    events = rt.deconvolve(spoil(calcium(ONSETS, 3000, rng), rng), 60, preset="calcium").events()
    strong = events["position_0"][events["amplitude"] > 0.4 * np.sort(events["amplitude"])[-12]]
    distances = np.abs(strong[:, None] - ONSETS)
    assert (distances.min(0) <= 2).sum() >= 23 and (distances.min(1) > 2).sum() <= 1


@pytest.mark.parametrize("seed", range(3))
def test_a_short_trace_with_two_spikes(seed):
    y = calcium([60, 200], 300, np.random.default_rng(seed), rise=0.3, decay=6, noise=0.2)
    signal = rt.deconvolve(y, 60, preset="calcium").signal
    assert signal[58:63].sum() + signal[198:203].sum() > 0.5 * signal.sum()


@pytest.mark.parametrize("smoothing", [1, 5])
def test_a_silent_cell_is_unreliable(smoothing):
    y = uniform_filter1d(np.random.default_rng(0).standard_normal(3000), smoothing)
    with pytest.warns(rt.FitWarning):
        assert rt.deconvolve(y, 60, preset="calcium").status is rt.Status.NO_SIGNAL


@pytest.mark.parametrize("origin", ["start", "center"])
def test_the_reconstruction_is_the_blurred_signal_plus_the_baseline(origin):
    y, options = (
        calcium(ONSETS, 3000, np.random.default_rng(0)),
        {"origin": origin, "boundary": "circular"},
    )
    result = rt.deconvolve(y, 40, preset="calcium", **options)
    blurred = rt.convolve(result.signal, result.kernel, **options)
    np.testing.assert_allclose(blurred + result.baseline, result.reconstruction, atol=1e-5)


def test_a_slow_rise_does_not_trail_each_event_with_small_ones():
    y = np.stack([calcium(ONSETS, 3000, np.random.default_rng(seed), rise=2) for seed in range(4)])
    signal = rt.deconvolve(y, 60, preset="calcium").signal
    near = np.abs(np.arange(3000)[:, None] - ONSETS).min(1) <= 2
    assert signal[:, near].sum() > 0.85 * signal.sum()  # with a quick rise alone, 0.65
