"""The interface's promises, and recovery of exact data."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from strategies import geometries, seeds

import rocotorch as rt
from rocotorch.common.choices import BASELINE_METHODS, METHODS
from rocotorch.data import synthetic
from rocotorch.metrics import kernel_error, psnr

EXACT = {"boundary": "circular", "noise": 0}
lenient = pytest.mark.filterwarnings(
    "ignore::rocotorch.FitWarning", "ignore::rocotorch.ConvergenceWarning"
)


@given(seeds, st.sampled_from([0.05, 0.1, 0.2]), st.sampled_from([0, "auto"]))
def test_exact_data_is_solved_exactly(seed, theta, noise):
    y, x, h = synthetic(400, 10, theta, seed=seed)
    result = rt.deconvolve(y, 10, boundary="circular", noise=noise)
    assert kernel_error(result.kernel, h) < 1e-10
    assert_allclose(result.signal, x * np.sign(h[np.abs(h).argmax()]), atol=1e-8)
    assert result.converged and result.residual < 1e-10


@given(seeds)
def test_the_search_needs_no_exact_zeros(seed):
    y, _, h = synthetic(400, 10, 0.2, snr=90, seed=seed)
    assert kernel_error(rt.deconvolve(y, 10, boundary="circular").kernel, h) < 1e-4


@given(seeds)
def test_a_crop_is_solved_under_the_open_boundary(seed):
    y, _, h = synthetic(800, 10, boundary="open", seed=seed)
    assert kernel_error(rt.deconvolve(y, 10, noise=0).kernel, h) < 1e-6


@pytest.mark.parametrize(("shape", "size"), [((40, 37), (3, 4)), ((14, 15, 16), (2, 3, 2))])
@pytest.mark.parametrize("boundary", ["open", "circular"])
def test_images_and_volumes(shape, size, boundary):
    y, _, h = synthetic(shape, size, 0.02, boundary=boundary, seed=0)
    assert kernel_error(rt.deconvolve(y, size, boundary=boundary).kernel, h) < 1e-6


def test_digits_under_the_papers_blur():
    y, x, _ = map(
        np.stack, zip(*map(rt.data.paper_blur, rt.data.digits()[:20], range(20)), strict=True)
    )
    assert (psnr(rt.deconvolve(y, 9, nonnegative=True, **EXACT).signal, x, 1) > 100).all()


def test_two_close_atoms_are_enough():
    x, h = np.zeros(100), rt.data.random_kernel(10, seed=0)
    x[[40, 43]] = 1, -0.6
    y = rt.convolve(x, h)
    assert kernel_error(rt.deconvolve(y, 10, **EXACT).kernel, h) < 1e-8


@pytest.mark.parametrize("method", BASELINE_METHODS[2:])
def test_homotopy_baselines_are_as_strong_as_their_authors(method):
    y, _, h = map(np.stack, zip(*[synthetic(seed=seed) for seed in range(20)], strict=True))
    found = rt.deconvolve(y, 10, method=method, **EXACT).kernel
    assert np.mean(kernel_error(found, h, 1) > rt.metrics.FAILURE) <= 0.15


@lenient
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("origin", ["center", "start"])
def test_the_reconstruction_is_signal_convolved_with_kernel(method, origin):
    y, options = synthetic(120, 6, snr=30, seed=2).y, {"boundary": "circular", "origin": origin}
    result = rt.deconvolve(y, 6, method=method, **options)
    assert_allclose(
        rt.convolve(result.signal, result.kernel, **options), result.reconstruction, atol=1e-10
    )
    assert result.residual == pytest.approx(
        np.linalg.norm(y - result.reconstruction) / np.linalg.norm(y)
    )
    # The relaxation's Z mixes the kernel's shifts, so its leading rank-one term fits y poorly.
    assert result.residual < (0.9 if method == "convex" else 0.5)


@lenient
@given(geometries(), seeds, st.sampled_from(METHODS), st.booleans(), st.booleans())
def test_any_small_input_keeps_the_conventions(case, seed, method, nonnegative, nonnegative_kernel):
    (geometry, space), rng = case, np.random.default_rng(seed)
    y = rng.standard_normal((2, *space))
    before = y.copy()
    result = rt.deconvolve(
        y, geometry.kernel_size, method=method, boundary=geometry.boundary, origin=geometry.origin,
        nonnegative=nonnegative, nonnegative_kernel=nonnegative_kernel, max_iter=20,
    )  # fmt: skip
    assert_array_equal(y, before)
    assert result.signal.shape == y.shape and result.converged.shape == (2,)
    taps = result.kernel.reshape(2, -1)
    assert_allclose(taps.sum(1) if nonnegative_kernel else np.linalg.norm(taps, axis=1), 1)
    assert not nonnegative or result.signal.min() >= 0
    assert not nonnegative_kernel or taps.min() >= 0
    if not (nonnegative or nonnegative_kernel or method == "paper"):
        assert (taps.max(1) >= -taps.min(1)).all()


@given(seeds, st.sampled_from([1e-20, 0.37, 1e20]), st.sampled_from([None, 25]))
def test_scaling_y_scales_the_signal_alone(seed, factor, snr):
    y = synthetic(300, 6, snr=snr, seed=seed).y
    plain, scaled = (rt.deconvolve(c * y, 6, boundary="circular") for c in (1, factor))
    assert_allclose(scaled.kernel, plain.kernel, atol=1e-6)
    assert_allclose(scaled.signal / factor, plain.signal, atol=1e-5)


@lenient
@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_extreme_amplitudes_in_single_precision(factor):
    y, _, h = synthetic(seed=0)
    y = (factor * y).astype(np.float32)
    result = rt.deconvolve(y, 10, **EXACT)
    assert kernel_error(result.kernel, h) < 1e-5 and result.residual < 1e-5
    assert np.isfinite(rt.deconvolve(y, 10, method="paper", max_iter=20, **EXACT).residual)


def test_a_result_depends_on_neither_batch_mates_nor_threads(monkeypatch):
    y = np.stack([synthetic(200, 6, snr=snr, seed=i).y for i, snr in enumerate([20, None, 10])])
    together = rt.deconvolve(y, 6, boundary="circular")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_array_equal(rt.deconvolve(y, 6, boundary="circular").signal, together.signal)
    for i, row in enumerate(y):
        assert_array_equal(rt.deconvolve(row, 6, boundary="circular").signal, together.signal[i])


@pytest.mark.parametrize("origin", ["center", "start"])
@pytest.mark.parametrize("window", [9, 10])
def test_a_roomy_window_leaves_the_signal_in_place(origin, window):
    x = np.abs(rt.data.sparse_signal(300, 0.05, seed=0))
    y = rt.convolve(x, np.array([1, 3, 6, 3, 1]) / 14, boundary="circular", origin=origin)
    result = rt.deconvolve(y, window, origin=origin, nonnegative_kernel=True, **EXACT)
    assert_allclose(result.signal, x, atol=1e-7)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_share_a_kernel(axis):
    h, x = rt.data.random_kernel(5, seed=0), rt.data.sparse_signal((2, 3, 80), 0.1, seed=0)
    y = np.moveaxis(rt.convolve(x, h, boundary="circular"), 1, axis)
    result = rt.deconvolve(y, 5, channel_axis=axis, **EXACT)
    assert (
        result.kernel.shape == (2, 5)
        and kernel_error(result.kernel, np.stack([h, h]), 1).max() < 1e-9
    )
    assert_allclose(np.abs(result.signal), np.abs(np.moveaxis(x, 1, axis)), atol=1e-8)


@lenient
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_tensors_keep_their_type(dtype):
    y, _, h = synthetic(seed=0)
    result = rt.deconvolve(
        torch.tensor(y, dtype=dtype, requires_grad=True), 10, boundary="circular"
    )
    assert {result.signal.dtype, result.kernel.dtype, result.noise.dtype} == {dtype}
    assert kernel_error(result.kernel, h) < 0.05


def test_awkward_arrays_give_the_same_result():
    x = np.round(20 * rt.data.sparse_signal(200, 0.1, seed=0))
    y = rt.convolve(x, [3, -5, 2], boundary="circular")
    frozen = y.copy()
    frozen.flags.writeable = False
    for variant in (
        y.astype(">f8"),
        y.astype(np.int16),
        y.repeat(2)[::2],
        y[::-1].copy()[::-1],
        frozen,
        list(y),
    ):
        assert_allclose(rt.deconvolve(variant, 3, **EXACT).reconstruction, y, atol=1e-9)


@lenient
@pytest.mark.parametrize(
    "options", [*({"method": m} for m in METHODS), {"preset": "calcium"}, {"preset": "photo"}]
)
@pytest.mark.parametrize("size", [(5,), (3, 3)])
def test_zeros_give_a_zero_signal_and_a_valid_kernel(options, size):
    result = rt.deconvolve(np.zeros((12, 30)), size, **options)
    assert not result.signal.any() and np.all(result.converged) and not np.any(result.residual)
    assert_allclose(np.square(result.kernel).sum(tuple(range(-len(size), 0))), 1, rtol=1e-6)


@lenient
@pytest.mark.parametrize("method", METHODS)
def test_zero_tolerance_runs_every_iteration(method):
    assert (
        rt.deconvolve(
            synthetic(seed=0).y, 10, method=method, tol=0, max_iter=37, **EXACT
        ).iterations
        == 37
    )


def test_one_start_from_a_good_guess_is_enough():
    y, _, h = synthetic(400, 10, 0.2, snr=40, seed=3)
    guess = h + 0.05 * np.random.default_rng(0).standard_normal(10)
    result = rt.deconvolve(y, initial_kernel=guess, starts=1, boundary="circular")
    assert kernel_error(result.kernel, h) < 0.01


def test_on_exact_digits_one_start_is_enough():
    rng = np.random.default_rng(0)
    blurred = [rt.data.paper_blur(digit, rng) for digit in rt.data.digits()[:8]]
    y, x, _ = map(np.stack, zip(*blurred, strict=True))
    result = rt.deconvolve(y, 9, boundary="circular", nonnegative=True, starts=1)
    assert (rt.metrics.psnr(result.signal, x, 1) > 100).all()


@pytest.mark.parametrize("seed", [552, 1015, 1147])
def test_a_stretch_that_wraps_around_the_end_gives_the_kernel(seed):
    y, _, h = synthetic(100, 10, 0.025, seed=seed)
    assert y[0] and y[-1]
    assert kernel_error(rt.deconvolve(y, 10, **EXACT).kernel, h) < 1e-6


@pytest.mark.parametrize("seed", [438, 634, 644])
def test_a_trail_from_an_open_edge_does_not_count_against_the_right_kernel(seed):
    y, _, h = synthetic(200, 10, 0.05, boundary="open", seed=seed)
    assert kernel_error(rt.deconvolve(y, 10, noise=0).kernel, h) < 1e-6


def test_the_search_goes_past_a_wrong_kernel_that_fits_by_trails_of_faint_atoms():
    y, _, h = synthetic(100, 10, 0.1, seed=7250)
    assert kernel_error(rt.deconvolve(y, 10, **EXACT).kernel, h) < 1e-6
