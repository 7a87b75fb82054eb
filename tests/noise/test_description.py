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
        description.of_noise(each, seen, (8,), 0).item() / 4000
        for each in (white, 3 * white, coloured)
    )
    assert louder - plain == pytest.approx(math.log(9))
    assert predicted == pytest.approx(plain, abs=0.05)


def test_places_cost_about_the_log_of_the_ways_to_choose_them():
    lengths = description.of_places(torch.tensor([0.0, 50]), 5000)
    assert lengths.tolist() == pytest.approx([0, 2 * math.log(math.comb(5000, 50))], rel=0.02)


def test_zeros_and_empty_taps_cost_nothing():
    signal = torch.tensor([[0.0, 2, 0, 0]])
    assert description.of_heights(signal, torch.ones(1)).item() == pytest.approx(math.log(5))
    assert description.taps_in_use(torch.tensor([[0, 0.001, 1, -0.5, 0]])).item() == 2
