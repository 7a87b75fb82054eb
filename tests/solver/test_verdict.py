import numpy as np
import pytest
import torch
from examples import rectangles, stars
from hypothesis import given
from scipy.ndimage import gaussian_filter
from strategies import seeds

import rocotorch as rt
from rocotorch.pictures.edges import pyramid, reliability

NOISE = np.random.default_rng(0).standard_normal(1000)


@given(seeds)
def test_an_easy_problem_is_reliable(seed):
    result = rt.deconvolve(rt.data.synthetic(600, 8, snr=25, boundary="open", seed=seed).y, 8)
    assert result.reliable and result.status is rt.Status.OK


@pytest.mark.parametrize(
    ("y", "size", "status"),
    [
        (NOISE, 8, rt.Status.NO_SIGNAL),
        (np.zeros(100), 8, rt.Status.NO_SIGNAL),
        (gaussian_filter(NOISE, 1) + 0.01 * NOISE[::-1], 8, rt.Status.NOT_SPARSE),
        (rt.data.synthetic(600, 8, 1, snr=30, seed=0).y, 8, rt.Status.NOT_SPARSE),
        (
            gaussian_filter(rectangles(40), 1) + 0.003 * np.resize(NOISE, (40, 40)),
            (5, 5),
            rt.Status.NOT_SPARSE,
        ),
    ],
)
def test_input_with_nothing_to_find_is_called_so(y, size, status):
    with pytest.warns(rt.FitWarning) as caught:
        result = rt.deconvolve(y, size, starts=4)
    assert result.status is status and not result.reliable
    # A further line says where any samples were set aside.
    assert [str(warning.message).splitlines()[0] for warning in caught] == [status.message]


def test_a_batch_warns_once_and_has_a_verdict_for_each():
    y = np.stack([rt.data.synthetic(1000, 8, snr=25, seed=0).y, NOISE, np.zeros(1000)])
    with pytest.warns(rt.FitWarning, match="in 2 of 3 problems") as caught:
        result = rt.deconvolve(y, 8)
    assert len(caught) == 1 and result.reliable.tolist() == [True, False, False]


def test_channels_with_blurs_of_their_own():
    x = rectangles(160)
    y = np.stack([rt.convolve(x, rt.data.motion_kernel((15, 15), seed)) for seed in range(3)])
    y = y[:, 8:-8, 8:-8] + 0.002 * np.random.default_rng(0).standard_normal((3, 144, 144))
    with pytest.warns(rt.FitWarning, match="channel"):
        assert not rt.deconvolve(y, (15, 15), preset="photo", channel_axis=0).reliable


def test_light_streaks_give_their_kernel_or_a_warning(recwarn):
    rng, h = np.random.default_rng(0), rt.data.motion_kernel((15, 15), 1)
    lights = stars(rng.uniform(10, 118, (25, 2)), np.full(25, 30), 128, 0.5)
    y = np.minimum(
        rt.convolve(lights + 0.05 * rectangles(128), h), 1
    ) + 0.003 * rng.standard_normal((128, 128))
    result = rt.deconvolve(y, (15, 15), preset="photo")
    assert not result.reliable or rt.metrics.kernel_cosine(result.kernel, h) > 0.8


def test_a_kernel_in_hazy_pieces_is_doubted_but_a_path_or_a_double_image_is_not():
    double, hazy = np.zeros((2, 15, 15))
    double[7, [3, 11]] = 0.5
    hazy[7, 3:5], hazy[2:5, 8:13] = 0.35, 0.02
    evidence = torch.tensor([[0], [0.1], [60_000], [0.3], [0.8], [1]])
    statuses = [
        reliability.assess(
            torch.zeros(1, 1, 256, 256), pyramid.KernelEstimate(torch.tensor(h)[None], *evidence)
        )[1]
        for h in (rt.data.motion_kernel((15, 15), 0), double, hazy)
    ]
    assert statuses == [rt.Status.OK, rt.Status.OK, rt.Status.AMBIGUOUS]


def test_an_exact_fit_with_no_equation_to_spare_is_ambiguous():
    """Eleven samples factor into ten taps and two adjacent events in several ways."""
    x, h = np.zeros(100), np.random.default_rng(0).standard_normal(10)
    x[40:42] = 1, 0.6
    with pytest.warns(rt.FitWarning):
        result = rt.deconvolve(rt.convolve(x, h), 10, noise=0)
    assert result.status is rt.Status.AMBIGUOUS
