"""Event lists under everyday faults: how many are right, and how many wrong ones are flagged.

The checks were made on the first families, and mended once on the second. The third were never in
view.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from scipy.optimize import linear_sum_assignment
from scipy.spatial import distance_matrix

import rocotorch as rt
from benchmarks.shared.common import parser, table

RIGHT = 0.85  # the F1 of a list that counts as right


class Trial(NamedTuple):
    """Events without their noise; the noise; where the events are; and how to solve and score."""

    light: np.ndarray
    noise: np.ndarray
    places: np.ndarray
    size: int | tuple[int, int]
    preset: str
    near: float

    @property
    def y(self) -> np.ndarray:
        return self.light + self.noise

    @property
    def time(self) -> np.ndarray:
        return np.arange(len(self.light))


def _trace(shape, gap, noise, size, preset, near, rng: np.random.Generator) -> Trial:
    """About 50 events of a `shape` with a peak of one, at any time between two samples."""
    places = np.cumsum(gap * rng.uniform(0.6, 1.4, 50)) + size
    lags = np.arange(int(places[-1]) + 2 * size) - places[:, None]
    light = rng.normal(1, 0.1, len(places)) @ shape(lags)
    return Trial(
        light, noise * rng.standard_normal(len(light)), places[:, None], size, preset, near
    )


def _gaussian(t: np.ndarray, at: float, width: float) -> np.ndarray:
    return np.exp(-np.square((t - at) / width) / 2)


def neuron(rng: np.random.Generator) -> Trial:
    width, rebound = rng.uniform(1.4, 2.4), rng.uniform(0.2, 0.5)

    def shape(t):
        return rebound * _gaussian(t, 3.5 * width, 2 * width) - _gaussian(t, 0, width)

    return _trace(shape, 170, rng.uniform(0.04, 0.09), 40, "spikes", 3, rng)


def heart(rng: np.random.Generator) -> Trial:
    waves = (
        (0.12, -22, 3),
        (-0.12, -4, 1.3),
        (1, 0, 1.6),
        (-0.25, 4, 1.4),
        (0.3, rng.uniform(26, 34), 5),
    )

    def shape(t):
        return sum(height * _gaussian(t, at, width) for height, at, width in waves)

    return _trace(shape, 125, rng.uniform(0.015, 0.04), 100, "spikes", 3, rng)


def cell(rng: np.random.Generator) -> Trial:
    decay = rng.uniform(10, 20)

    def shape(t):
        return 1.5 * (np.exp(-t.clip(0) / decay) - np.exp(-t.clip(0) / 1.5))

    return _trace(shape, 140, rng.uniform(0.05, 0.1), 60, "calcium", 3, rng)


def stars(rng: np.random.Generator, width: float | None = None, side: int = 128) -> Trial:
    grid = np.mgrid[10 : side - 8 : 12, 10 : side - 8 : 12].reshape(2, -1).T
    places = rng.choice(grid, 40, replace=False) + rng.uniform(-3, 3, (40, 2))
    width = width or rng.uniform(1.1, 1.7)
    rows, columns = (_gaussian(np.arange(side), at[:, None], width) for at in places.T)
    light = (rng.uniform(0.2, 1, 40) * rows.T) @ columns
    return Trial(
        light, 0.2 + 0.01 * rng.standard_normal(light.shape), places, (11, 11), "points", 1.5
    )


# Each fault maps a trial and a generator to the spoilt data; or to a trial, if the events move.
def _plus(artefact: Callable) -> Callable:
    return lambda t, rng: t.y + artefact(t, rng)


def _stretches(t: Trial, rng: np.random.Generator, count: int, length: int) -> np.ndarray:
    return (np.abs(t.time - rng.integers(len(t.y), size=(count, 1))) < length / 2).any(0)


def _kicks(t: Trial, rng: np.random.Generator, count: int, response: np.ndarray) -> np.ndarray:
    kicks = np.bincount(rng.integers(len(t.y), size=count), rng.uniform(1, 4, count), len(t.y))
    return np.convolve(kicks, response)[: len(t.y)]


def _filtered(t: Trial, rng: np.random.Generator, band, kind: str) -> np.ndarray:
    noise = signal.sosfilt(
        signal.butter(2, band, kind, output="sos"), rng.standard_normal(len(t.y))
    )
    return noise / noise.std()


def _resampled(t: Trial, ratio: Fraction) -> Trial:
    y = signal.resample_poly(t.y, ratio.numerator, ratio.denominator)
    scale = float(ratio)
    return Trial(y, 0 * y, scale * t.places, round(scale * t.size), t.preset, scale * t.near)


def _reindexed(t: Trial, index: np.ndarray) -> Trial:
    return t._replace(
        light=t.light[index], noise=t.noise[index], places=np.searchsorted(index, t.places)
    )


def _held(t: Trial, lost: np.ndarray) -> np.ndarray:
    return t.y[np.maximum.accumulate(t.time * ~lost)]


def _blob(t: Trial, rng: np.random.Generator, width: float, stretch: float = 1) -> np.ndarray:
    (i, j), (row, column) = np.indices(t.y.shape), rng.uniform(20, 108, 2)
    return np.exp(-np.hypot(i - row, (j - column) / stretch) / width)


def _line(t: Trial, rng: np.random.Generator, width: float) -> np.ndarray:
    (i, j), angle = np.indices(t.y.shape), rng.uniform(0.2, 1.3)
    return _gaussian(
        (i - 64) * np.cos(angle) + (j - 64) * np.sin(angle), rng.uniform(-30, 30), width
    )


def _ring(t: Trial, rng: np.random.Generator) -> np.ndarray:
    (i, j), (row, column) = np.indices(t.y.shape), rng.uniform(30, 98, 2)
    return _gaussian(np.hypot(i - row, j - column), rng.uniform(9, 16), 2)


def _enlarged(t: Trial, rng: np.random.Generator) -> Trial:
    y = ndimage.zoom(t.y, 1.5, order=1, grid_mode=True, mode="nearest")
    return Trial(y, 0 * y, 1.5 * (t.places + 0.5) - 0.5, (17, 17), t.preset, 2)


IN_VIEW = {
    "none": lambda t, rng: t.y,
    "upsampled": lambda t, rng: _resampled(t, Fraction(rng.choice(["3/2", "2"]))),
    "clipped": lambda t, rng: t.y.clip(-0.7, 0.7),
    "dropped samples": lambda t, rng: _reindexed(t, np.flatnonzero(rng.random(len(t.y)) > 0.02)),
    "gain change": lambda t, rng: t.y * np.where(t.time > len(t.y) * rng.uniform(0.3, 0.7), 3, 1),
    "rumble": _plus(lambda t, rng: 0.15 * _filtered(t, rng, 0.04, "low")),
    "electrode pops": _plus(lambda t, rng: _kicks(t, rng, 5, np.exp(-np.arange(900) / 150))),
    "muscle bursts": _plus(
        lambda t, rng: 0.4 * _stretches(t, rng, 3, 250) * _filtered(t, rng, 0.5, "low")
    ),
    "buzz": _plus(lambda t, rng: 0.2 * signal.sawtooth(t.time * rng.uniform(0.1, 0.5))),
    "smoothed": lambda t, rng: ndimage.uniform_filter1d(t.y, 5),
    "2D none": lambda t, rng: t.y,
    "2D undersampled": lambda t, rng: stars(rng, rng.uniform(0.55, 0.75)),
    "2D galaxies": _plus(lambda t, rng: 0.8 * _blob(t, rng, 4, 2) + 0.5 * _blob(t, rng, 6)),
    "2D satellite": _plus(lambda t, rng: 0.3 * _line(t, rng, 1.3)),
    "2D enlarged": _enlarged,
    "2D fringes": _plus(
        lambda t, rng: (
            0.05 * np.sin(np.tensordot(rng.uniform(0.2, 0.6, 2), np.indices(t.y.shape), 1))
        )
    ),
}
SEEN_ONCE = {
    "quantised": lambda t, rng: np.round(t.y / 0.25) * 0.25,
    "repeated samples": lambda t, rng: _held(t, _stretches(t, rng, 40, 8)),
    "crosstalk": _plus(
        lambda t, rng: 0.3 * np.diff(np.roll(t.light, rng.integers(300, 900)), prepend=0)
    ),
    "echo": _plus(lambda t, rng: 0.3 * np.roll(t.light, int(1.2 * t.size))),
    "ringing": _plus(lambda t, rng: _kicks(t, rng, 4, np.sin(0.6 * t.time) * np.exp(-t.time / 60))),
    "chirp": _plus(
        lambda t, rng: 0.2 * signal.chirp(t.time, 0.02, len(t.y), rng.uniform(0.05, 0.2))
    ),
    "band of noise": _plus(lambda t, rng: 0.2 * _filtered(t, rng, [0.1, 0.16], "band")),
    "square wave": _plus(lambda t, rng: 0.4 * signal.square(t.time / rng.uniform(40, 90))),
    "soft saturation": lambda t, rng: np.tanh(1.5 * t.y),
    "2D ghost ring": _plus(lambda t, rng: 0.15 * _ring(t, rng)),
    "2D gradient and quadrants": _plus(
        lambda t, rng: np.arange(128) / 300 + np.kron(0.1 * rng.random((2, 2)), np.ones((64, 64)))
    ),
    "2D row noise": _plus(lambda t, rng: 0.03 * rng.standard_normal((128, 1))),
    "2D saturated": lambda t, rng: np.minimum(t.y, 0.6),
    "2D nebula": _plus(
        lambda t, rng: 0.8 * ndimage.gaussian_filter(rng.standard_normal(t.y.shape), 4)
    ),
    "2D charge trails": lambda t, rng: signal.lfilter([1, -0.55], [1, -0.7], t.light, 0) + t.noise,
}

HELD_OUT = {
    "decimated": lambda t, rng: Trial(t.y[::2], 0, t.places / 2, t.size // 2, t.preset, 2),
    "clock jitter": lambda t, rng: np.interp(t.time + rng.normal(0, 0.3, len(t.y)), t.time, t.y),
    "fading gain": lambda t, rng: t.y * np.geomspace(1, 0.3, len(t.y)),
    "breathing gain": lambda t, rng: t.y * (1 + 0.4 * np.sin(t.time / rng.uniform(80, 200))),
    "AC coupled": lambda t, rng: signal.lfilter([1, -1], [1, -0.99], t.y),
    "random walk": _plus(lambda t, rng: 0.03 * rng.standard_normal(len(t.y)).cumsum()),
    "heavy tails": _plus(lambda t, rng: 0.04 * rng.standard_t(2.5, len(t.y))),
    "lead off": lambda t, rng: np.where(_stretches(t, rng, 2, 400), 1.5 + t.noise, t.y),
    "two tones": _plus(lambda t, rng: 0.1 * np.sin(rng.uniform(0.1, 0.9, (2, 1)) * t.time).sum(0)),
    "2D vignetted": lambda t, rng: t.y * _gaussian(np.hypot(*np.indices(t.y.shape) - 64), 0, 60),
    "2D quantised": lambda t, rng: np.round(t.y / 0.04) * 0.04,
    "2D doubled": _plus(lambda t, rng: 0.15 * np.roll(t.light, (9, 14), (0, 1))),
    "2D resampled": lambda t, rng: ndimage.gaussian_filter(t.y, 0.7),
    "2D comet": _plus(lambda t, rng: 0.6 * _blob(t, rng, 3, 5)),
    "2D dead block": lambda t, rng: (
        t.y * ~np.outer(*[np.abs(np.arange(128) - at) < 7 for at in rng.integers(128, size=2)])
    ),
}


def f1(result: rt.Result, trial: Trial) -> float:
    """Of the result's list; in a trace, after the best common shift."""
    events = result.events()
    found = np.stack([column for name, column in events.items() if name[:-1] == "position_"], 1)
    if not len(found):
        return 0.0
    if found.shape[1] == 1:
        gaps = (found - trial.places.T).ravel()
        gaps = gaps[np.abs(gaps) < trial.size]
        votes = (np.abs(gaps[:, None] - gaps) <= trial.near / 2).sum(1)
        found = found - (gaps[votes.argmax()] if len(gaps) else 0)
    near = distance_matrix(found, trial.places) <= trial.near
    return 2 * near[linear_sum_assignment(near, maximize=True)].sum() / sum(near.shape)


def trials(name: str, fault: Callable, count: int, seed: int) -> list[Trial]:
    rng, drawn = np.random.default_rng([seed, *name.encode()]), []
    for i in range(count):
        trial = stars(rng) if name.startswith("2D") else (neuron, heart, cell)[i % 3](rng)
        spoilt = fault(trial, rng)
        drawn.append(spoilt if isinstance(spoilt, Trial) else trial._replace(light=spoilt, noise=0))
    return drawn


def score(title: str, faults: dict[str, Callable], count: int, seed: int) -> None:
    outcomes = {}
    for name, fault in faults.items():
        results = [
            (rt.deconvolve(t.y, t.size, preset=t.preset), t)
            for t in trials(name, fault, count, seed)
        ]
        outcomes[name] = np.array([(f1(r, t) >= RIGHT, not r.reliable) for r, t in results])
    outcomes["all faults"] = np.concatenate([v for k, v in outcomes.items() if "none" not in k])
    rows = [
        (
            name,
            len(each),
            *[f"{np.mean(part):.0%}" for part in (each[:, 0], each.any(1), each.all(1))],
        )
        for name, each in outcomes.items()
    ]
    table(title, ("fault", "trials", "right", "right or flagged", "right and flagged"), rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--trials", type=int, default=6, help="of each family")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    score("Families that were in view", IN_VIEW, arguments.trials, arguments.seed)
    score("Families that were seen once", SEEN_ONCE, arguments.trials, arguments.seed)
    score("Families that were held out", HELD_OUT, arguments.trials, arguments.seed)
