import numpy as np
import pytest

import rocotorch as rt

Y = rt.data.synthetic(200, 5, snr=20, seed=0).y


@pytest.mark.parametrize(
    ("y", "size", "options", "message"),
    [
        (np.r_[Y, np.inf], 5, {}, "infinite"),
        (Y * 1j, 5, {}, "complex"),
        ([], 5, {}, "empty"),
        (["a", "b"], 1, {}, "not numeric"),
        ([[1, 2], [3]], 1, {}, "ragged"),
        (Y * np.nan, 5, {}, "every sample"),
        (Y, 201, {}, "larger than the signal"),
        (Y, (3, 3), {}, "2 axes"),
        (Y, 0, {}, "at least 1"),
        (Y, 2.5, {}, "whole number"),
        (Y, ("auto", 3), {}, "'auto' on every axis"),
        (Y, 5, {"rho": 0}, "rho must be positive"),
        (Y, 5, {"noise": -1}, "noise must be"),
        (Y, 5, {"method": "magic"}, "unknown method"),
        (Y, 5, {"boundary": "wrap"}, "unknown boundary"),
        (Y, 5, {"preset": "ecg"}, "unknown preset"),
        (Y, 5, {"nonegative": True}, "did you mean 'nonnegative'"),
        (Y, 5, {"channel_axis": 0}, "channel_axis"),
        (Y, 5, {"kernel": np.ones(4)}, "must be kernel_size"),
        (Y, None, {"kernel": np.zeros(4)}, "not all zero"),
        (Y, None, {"kernel": [1, -1], "prior": "edges"}, "sums to zero"),
        (Y, 5, {"method": "paper", "baseline": "smooth"}, "no baseline"),
    ],
)
def test_each_mistake_is_named(y, size, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rt.deconvolve(y, size, **options)


@pytest.mark.parametrize("method", ["roco", "paper"])
def test_a_problem_too_large_for_memory_is_refused(method):
    with pytest.raises(MemoryError, match=r"need [\d,.]+ GB.*smaller kernel_size"):
        rt.deconvolve(np.ones(2_000_000, np.float32), 1_000_000, method=method)


@pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
@pytest.mark.parametrize(
    "options", [{"method": "paper", "max_iter": 5}, {"max_iter": 1}, {"noise": 0}]
)
def test_an_unfinished_solve_says_so(options):
    with pytest.warns(rt.ConvergenceWarning):
        assert not rt.deconvolve(Y, 5, **options).converged


@pytest.mark.parametrize("kernel", [np.exp(-np.arange(60) / 20), rt.data.random_kernel(30, seed=0)])
def test_a_window_that_is_too_short_draws_a_warning(kernel):
    x = np.abs(rt.data.sparse_signal(3000, 0.01, seed=0))
    with pytest.warns(rt.FitWarning, match="(larger|another) kernel_size"):
        rt.deconvolve(rt.data.add_noise(rt.convolve(x, kernel), 30, seed=0), 18)
