import numpy as np
import pandas as pd
import pytest
import torch
from examples import stars
from numpy.testing import assert_allclose
from scipy.spatial import distance_matrix

import rocotorch as rt


def test_each_star_is_one_event_at_its_fractional_place():
    rng = np.random.default_rng(0)
    places = np.mgrid[12:90:14, 12:90:14].reshape(2, -1).T + rng.uniform(-3, 3, (36, 2))
    peaks = np.geomspace(100, 5000, 36)
    events = rt.deconvolve(
        rng.poisson(100 + stars(places, peaks)), (11, 11), preset="points"
    ).events()
    distances = distance_matrix(places, np.c_[events["position_0"], events["position_1"]])
    assert distances.shape == (36, 36) and distances.min(1).max() < 0.5
    assert_allclose(events["amplitude"][distances.argmin(1)], 2 * np.pi * 1.4**2 * peaks, rtol=0.2)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_rows_name_their_problem_and_channel(kind):
    x = np.zeros((2, 12, 11, 10, 3))
    x[0, 3, 4, 5, 2], x[1, 8, 6, 4, 0] = 2, -3
    h = rt.data.random_kernel((3, 3, 3), 0)
    y = kind(np.moveaxis(rt.convolve(np.moveaxis(x, -1, 1), h), 1, -1))
    table = pd.DataFrame(rt.deconvolve(y, kernel=h, channel_axis=-1).events())
    assert list(table)[:5] == ["problem", "channel", "position_0", "position_1", "position_2"]
    assert_allclose(table.to_numpy()[:, :6], [[0, 2, 3, 4, 5, 2], [1, 0, 8, 6, 4, -3]])


def test_no_events_is_an_empty_table():
    events = rt.deconvolve(np.zeros(30), kernel=[1, 2]).events()
    assert {len(column) for column in events.values()} == {0}
