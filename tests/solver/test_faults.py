"""Event lists under everyday faults: right, or flagged."""

import numpy as np
import pytest
from examples import pulses

import rocotorch as rt
from benchmarks.events import faults

pytestmark = pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")


def solved(name):
    (trial,) = faults.trials(name, faults.IN_VIEW[name], 1, seed=0)
    return rt.deconvolve(trial.y, trial.size, preset=trial.preset), trial


@pytest.mark.parametrize(
    "name", ["upsampled", "rumble", "buzz", "muscle bursts", "2D undersampled", "2D fringes"]
)
def test_each_event_is_listed_once(name):
    assert faults.f1(*solved(name)) > faults.RIGHT


@pytest.mark.parametrize("name", ["none", "2D none"])
def test_clean_data_is_reliable_and_has_no_outliers(name):
    result, trial = solved(name)
    assert result.reliable and not result.outliers.any() and faults.f1(result, trial) > 0.97


@pytest.mark.parametrize("seed", [0, 1])
def test_a_found_size_holds_the_whole_heartbeat(seed):
    trial = faults.heart(np.random.default_rng(seed))
    result = rt.deconvolve(trial.y, preset="spikes")
    assert faults.f1(result, trial) > 0.95 and len(result.kernel) > 60


def test_an_echo_beyond_the_window_is_flagged():
    y = pulses()[0]
    assert rt.deconvolve(y + 0.4 * np.roll(y, 45), 25).status is rt.Status.ECHO


@pytest.mark.parametrize("kind", ["i1", "i2"])
def test_samples_that_wrapped_are_unwrapped(kind):
    (y, places, _), top = pulses(), np.iinfo(kind).max + 1
    counts = (top + top / 3 * y).astype(kind.replace("i", "u")).view(kind)
    assert abs(len(rt.deconvolve(counts, 25, preset="spikes").events()["snr"]) - len(places)) <= 2


def test_an_offset_under_several_kernels_is_fitted_or_flagged():
    y, _, h = rt.data.synthetic(2000, 10, theta=0.02, snr=25, seed=0)
    result = rt.deconvolve(y + 10, 10, n_kernels=1)
    assert not result.reliable or rt.metrics.kernel_cosine(result.kernel[0], h) > 0.99


def test_a_column_and_too_many_kernels_are_refused_at_once():
    y = pulses(length=600)[0]
    with pytest.raises(ValueError, match="transpose"):
        rt.deconvolve(y[:, None])
    with pytest.raises(ValueError, match="n_kernels"):
        rt.deconvolve(y, 10, n_kernels=1000)


def test_errors_name_the_axis_that_was_given():
    with pytest.raises(ValueError, match="sensor_axis"):
        rt.deconvolve(np.ones((2, 100)), 5, sensor_axis=5)


def test_the_warning_says_where_the_model_does_not_fit():
    y = pulses()[0]
    y = y + 0.4 * np.roll(y, 45) + 80 * (np.arange(len(y)) == 700)
    with pytest.warns(rt.FitWarning, match=r"\[700:701\]"):
        rt.deconvolve(y, 25)
