import math

import pytest
import torch

from rocotorch.noise import description


def test_noise_that_can_be_predicted_costs_only_what_is_new_in_it():
    white = torch.randn(1, 1, 4000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    coloured, seen = white.clone(), torch.ones_like(white)
    for i in range(1, 4000):
        coloured[..., i] += 0.9 * coloured[..., i - 1]
    plain, louder, predicted = (
        description.unpredictable(each, seen, (8,), 0).log().item()
        for each in (white, 3 * white, coloured)
    )
    assert louder - plain == pytest.approx(math.log(9))
    assert predicted == pytest.approx(plain, abs=0.05)


def test_places_cost_about_the_log_of_the_ways_to_choose_them():
    length = description.length(5000, 1.0, 50, 5000, 0)
    assert length == pytest.approx(2 * math.log(math.comb(5000, 50)), rel=0.02)
    assert description.length(
        5000, torch.ones(1), torch.tensor([50]), 5000, 0
    ).item() == pytest.approx(length)


def test_zeros_and_empty_taps_cost_nothing():
    signal = torch.tensor([[0.0, 2, 0, 0]])
    assert description.of_heights(signal, torch.ones(1)).item() == pytest.approx(math.log(5))
    assert description.taps_in_use(torch.tensor([[0, 0.001, 1, -0.5, 0]])).item() == 2
