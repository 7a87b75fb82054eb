"""With no `kernel_size`, it is found."""

import numpy as np
import pytest
from examples import calcium, pulses, shaken, stars
from hypothesis import given, settings
from hypothesis import strategies as st

import rocotorch as rt
from rocotorch.metrics import kernel_cosine, kernel_error


@settings(max_examples=12)
@given(taps=st.integers(6, 60), seed=st.integers(0, 99))
def test_spikes_of_any_length(taps, seed):
    y, _, h = rt.data.synthetic(60 * taps, taps, 0.8 / taps, snr=20, boundary="open", seed=seed)
    found = rt.deconvolve(y).kernel
    assert kernel_error(found, h) < 0.1 and len(found) < 1.5 * taps + 12


def test_a_batch_takes_the_longest():
    problems = [rt.data.synthetic(1500, taps, 0.03, snr=25, seed=1) for taps in (7, 20)]
    found = rt.deconvolve(np.stack([p.y for p in problems]), "auto", boundary="circular").kernel
    assert 20 <= found.shape[1] <= 24
    assert all(kernel_error(h, p.kernel) < 0.05 for h, p in zip(found, problems, strict=True))


def test_smooth_pulses_on_a_drift():
    y, _, h = pulses()
    assert (
        kernel_cosine(rt.deconvolve(y + np.linspace(3, 5, 4000), preset="spikes").kernel, h) > 0.99
    )


@pytest.mark.parametrize("decay", [6, 25])
def test_a_calcium_window_follows_the_decay(decay):
    y = calcium(np.arange(50, 5900, 211), 6000, np.random.default_rng(0), decay=decay)
    assert 2.5 * decay < len(rt.deconvolve(y, preset="calcium").kernel) < 7 * decay


def test_stars():
    rng = np.random.default_rng(0)
    y = stars(rng.uniform(8, 88, (25, 2)), rng.uniform(100, 500, 25)) + rng.normal(50, 4, (96, 96))
    found = rt.deconvolve(y, preset="points").kernel
    assert kernel_cosine(found, stars([(7, 7)], [1], 15)) > 0.97 and max(found.shape) <= 17


@pytest.mark.parametrize("size", [None, ("auto", "auto")])
def test_a_shake(size):
    y, _, h = shaken(160, 11)
    found = rt.deconvolve(y, size, preset="photo").kernel
    assert kernel_cosine(found, h) > 0.9 and len(found) <= 19


@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
@pytest.mark.parametrize("preset", [None, "spikes", "calcium", "points", "photo"])
@pytest.mark.parametrize(
    "y", [np.zeros((9, 40)), np.ones((3, 3)), np.random.default_rng(0).random((12, 30))]
)
def test_hopeless_data_gets_a_finite_answer(y, preset):
    assert np.isfinite(rt.deconvolve(y, preset=preset).signal).all()
