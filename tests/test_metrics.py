import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import seeds

from rocotorch import data, metrics


@given(seeds, st.integers(0, 5), st.sampled_from([-3.0, 0.5]))
def test_kernel_error_ignores_shift_sign_and_scale(seed, shift, factor):
    h = data.random_kernel(6, seed)
    assert metrics.kernel_error(factor * np.pad(h, (shift, 2)), h) < 1e-12


def test_kernel_error_does_not_wrap_around():
    assert metrics.kernel_error([0.6, 0.8], [0.8, 0.6]) == pytest.approx(0.08**0.5)


def test_psnr_ignores_shift_and_sign_but_not_scale():
    x = data.digits()[0]
    assert metrics.psnr(-np.roll(x + 0.1, (2, 3), (0, 1)), x) == pytest.approx(20)
    assert metrics.psnr(2 * x, x) < 15


def test_photo_psnr_drops_the_border_and_finds_the_shift():
    x = np.random.default_rng(0).random((70, 70))
    assert metrics.photo_psnr(np.roll(x, (5, -12), (0, 1)) + 0.01, x) == pytest.approx(40)


def test_spike_score_allows_a_short_lag():
    times, signal = np.arange(600) / 60 + 0.001, np.zeros(600)
    signal[[50, 200, 333]] = 1
    assert metrics.spike_score(np.roll(signal, 9), times, times[signal > 0]) == pytest.approx(1)
    assert metrics.spike_score(np.roll(signal, 30), times, times[signal > 0]) < 0.1


@pytest.mark.parametrize("score", [metrics.psnr, metrics.kernel_error])
def test_nan_is_never_a_score(score):
    with pytest.raises(ValueError, match="NaN"):
        score([np.nan, 1], [0, 1])


@given(seeds)
def test_motion_kernels_keep_brightness_and_position(seed):
    h = data.motion_kernel((5, 7), seed)
    assert h.min() >= 0 and h.sum() == pytest.approx(1)
    assert (np.indices(h.shape) * h).sum((1, 2)) == pytest.approx([2, 3])


def test_a_zero_kernel_has_no_cosine():
    assert metrics.kernel_cosine(np.zeros((2, 3)), np.ones((2, 3)), 1).tolist() == [0, 0]
