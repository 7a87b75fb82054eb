"""Problems with several kernels, and the scores of their event lists."""

from functools import partial

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

import rocotorch as rt
from rocotorch.core import bank

# Kernels, sensors, taps, samples and density.
SETTINGS = (
    (2, 1, 16, 4000, 0.01),
    (3, 1, 16, 4000, 0.01),
    (2, 1, 16, 4000, 0.05),
    (4, 1, 32, 8000, 0.005),
    (4, 4, 24, 8000, 0.005),
    (8, 1, 32, 16000, 0.003),
)


ECG = {"kernel_size": 216, "sensor_axis": 0, "preset": "spikes"}


BEAT_TOLERANCE = 54  # 150 ms


def trial(setting: tuple, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    count, sensors, taps, length, theta = setting
    h = np.stack([rt.data.random_kernel((sensors, taps), rng) for _ in range(count)])
    x = rt.data.sparse_signal((count, 1, length), theta, rng)
    return rt.data.add_noise(rt.convolve(x, h, boundary="circular", ndim=1).sum(0), 20, rng), h


def worst_error(found: np.ndarray, truth: np.ndarray) -> float:
    """Of the true kernels, under the best pairing."""
    cosines = bank.cosines(*[torch.tensor(h).double()[None] for h in (found, truth)])[0].numpy()
    assert np.isfinite(cosines).all()
    paired = cosines[linear_sum_assignment(cosines, maximize=True)]
    return float(np.sqrt(max(2 - 2 * paired.min(), 0)))


def f1(found: np.ndarray, true: np.ndarray, tolerance: int, reach: int) -> float:
    """At the best common shift within `reach`."""
    if not len(found) or not len(true):
        return 0.0
    best = 0
    for shift in range(-reach, reach + 1, max(tolerance // 9, 1)):
        close = np.abs(found[:, None] + shift - true) <= tolerance
        best = max(best, min(close.any(0).sum(), close.any(1).sum()))
    return 2 * best / (len(found) + len(true))


def by_kernel(result: rt.Result) -> list[np.ndarray]:
    events = result.events()
    return [events["position_0"][events["kernel"] == k] for k in range(result.n_kernels)]


def beat_scores(events: list[np.ndarray], beats: np.ndarray, ventricular: np.ndarray) -> tuple:
    """Ventricular and other F1, under the better pairing of two kernels."""
    score = partial(f1, tolerance=BEAT_TOLERANCE, reach=216)
    pairs = [
        (score(a, beats[ventricular]), score(b, beats[~ventricular]))
        for a, b in (events, events[::-1])
    ]
    return max(pairs, key=sum)


def tetrode(rng: np.random.Generator, length: int = 60_000) -> tuple[np.ndarray, list[np.ndarray]]:
    """Five neurons of nearly one shape, at 15 dB; a fifth of the spikes overlap another."""
    lags, y, trains = np.arange(-16, 17)[None], np.zeros((4, length)), []
    for _ in range(5):
        width, delay, rebound = rng.uniform(1.6, 2.4), rng.uniform(5, 8), rng.uniform(0.25, 0.5)
        shape = rebound * np.exp(-((lags - delay) ** 2) / 32) - np.exp(-(lags**2) / 2 / width**2)
        places = np.sort(rng.choice(np.arange(50, length - 50, 30), length // 570, replace=False))
        trains.append(places + rng.integers(30, size=len(places)))
        x = np.bincount(trains[-1], rng.normal(1, 0.08, len(places)), length)
        y += fftconvolve(x[None], shape, "same") * rng.uniform(0.2, 1, (4, 1))
    return rt.data.add_noise(y, 15, rng), trains


def worst_neuron(events: list[np.ndarray], trains: list[np.ndarray]) -> float:
    scores = np.array([[f1(found, true, 3, 16) for true in trains] for found in events])
    return scores[linear_sum_assignment(scores, maximize=True)].min()
