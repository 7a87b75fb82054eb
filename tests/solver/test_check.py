"""The check of a fit names what is wrong with a known kernel; and the table of routes."""

import numpy as np
import pytest
from examples import calcium, pulses, shaken
from scipy import ndimage

import rocotorch as rt
from rocotorch import Status

pytestmark = pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")
Y, _, H = pulses()


@pytest.mark.parametrize(
    ("kernel", "status"),
    [
        (H, Status.OK),
        (H + 0.01 * np.sin(np.arange(25)), Status.OK),
        (H + 0.5, Status.KERNEL_OFFSET),
        (ndimage.gaussian_filter1d(H, 3), Status.KERNEL_TOO_WIDE),
    ],
)
def test_a_known_pulse(kernel, status):
    assert rt.deconvolve(Y, kernel=kernel).status is status


def test_a_mirrored_kernel_of_random_taps():
    y, _, h = rt.data.synthetic(2000, 12, 0.02, snr=25, boundary="open", seed=0)
    assert rt.deconvolve(y, kernel=h[::-1]).status is Status.KERNEL_MIRRORED


def test_a_mirrored_shake():
    y, _, h = shaken(160, 13, seed=1)
    statuses = [rt.deconvolve(y, kernel=k, preset="photo").status for k in (h, np.flip(h))]
    assert statuses == [Status.OK, Status.KERNEL_MIRRORED]


def test_photon_noise_does_not_pass_for_sharpness():
    blurred = rt.convolve(rt.data.photograph().mean(0), rt.data.motion_kernel((13, 13), 1))
    y = np.random.default_rng(0).poisson(200 * blurred[40:264, 140:364]) / 200
    assert rt.deconvolve(y, (15, 15), preset="photo").status is not Status.SHARP


def test_a_photograph_under_the_sparse_prior_is_recognised_at_once():
    with pytest.warns(rt.FitWarning, match="preset='photo'"):
        assert rt.deconvolve(rt.data.photograph().mean(0), (19, 19)).route == "dense"


def test_each_route_gives_its_name():
    exact, trace = (
        rt.data.synthetic(300, 6, 0.03, seed=0).y,
        calcium([50, 200], 400, np.random.default_rng(0)),
    )
    routes = {
        "search": rt.deconvolve(Y, 25),
        "known-kernel": rt.deconvolve(Y, kernel=H),
        "exact": rt.deconvolve(exact, 6, boundary="circular"),
        "paper": rt.deconvolve(exact, 6, method="paper", max_iter=3, tol=0),
        "decay": rt.deconvolve(trace, 60, preset="calcium"),
        "edges": rt.deconvolve(shaken(48, 5)[0], (5, 5), preset="photo"),
    }
    assert [result.route for result in routes.values()] == list(routes)
