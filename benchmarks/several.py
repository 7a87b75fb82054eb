"""Several kernels and sensors: synthetic trials, ECGs, and a simulated and a real tetrode.

With `--peers` it also runs alphacsc, SPORCO and PCA with k-means, which need the `peers` extra.
"""

from functools import partial
from pathlib import Path

import numpy as np
import real
import torch
from common import in_fresh_process, parser, peak_gigabytes, table, timed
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


def synthetic(count: int, seed: int) -> None:
    rows = []
    for setting in SETTINGS:
        rng, scores = np.random.default_rng([seed, *setting[:4]]), []
        for y, h in (trial(setting, rng) for _ in range(count)):
            solve = partial(rt.deconvolve, y, setting[2], sensor_axis=0, boundary="circular")
            (given, seconds), found = timed(solve, n_kernels=len(h)), solve(n_kernels="auto")
            error = worst_error(given.kernel, h)
            scores.append((error < 0.1, error, given.reliable, found.n_kernels == len(h), seconds))
        success, _, reliable, auto, seconds = np.mean(scores, 0)
        rows.append((setting, success, np.median(scores, 0)[1], reliable, auto, seconds))
    table("At 20 dB", ("setting", "success", "median error", "reliable", "auto", "seconds"), rows)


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


def ecg_blocks(data: Path, rank: int = 0) -> None:
    rows = []
    for name, y, beats, ventricular in real.ecg_blocks(data, rank):
        result, seconds = timed(rt.deconvolve, y, n_kernels=2, **ECG)
        rows.append(
            (name, *beat_scores(by_kernel(result), beats, ventricular), seconds, result.status.name)
        )
    rows.append(("mean", *np.mean([row[1:4] for row in rows], 0), ""))
    table(
        f"ECG blocks of rank {rank}", ("record", "ventricular", "other", "seconds", "verdict"), rows
    )


def ecg_records(data: Path) -> None:
    rows = []
    for name, y, beats, ventricular in real.arrhythmia(data):
        result, seconds = timed(rt.deconvolve, y, n_kernels="auto", **ECG)
        classes: list[list[float]] = [[], []]
        for places in filter(len, by_kernel(result)):
            nearest = np.abs(places[:, None] - beats).argmin(1)
            classes[int(ventricular[nearest].mean() < 0.5)] += list(
                places - np.median(places - beats[nearest])
            )
        truths = beats[ventricular], beats[~ventricular]
        scores = [
            f1(np.array(c), t, BEAT_TOLERANCE, 0) for c, t in zip(classes, truths, strict=True)
        ]
        rows.append((name, *scores, result.n_kernels, seconds))
    rows.append(("mean", *np.mean([row[1:] for row in rows], 0)))
    table("Whole records", ("record", "ventricular", "other", "kernels", "seconds"), rows)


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


def tetrodes(count: int, seed: int, rival=None) -> None:
    rng, scores = np.random.default_rng(seed), []
    for y, trains in (tetrode(rng) for _ in range(count)):
        ours = by_kernel(rt.deconvolve(y, 33, n_kernels=5, sensor_axis=0))
        scores.append(
            [worst_neuron(each, trains) for each in (ours, rival(y, 5) if rival else ours)]
        )
    rows = [
        (n, s.mean(), np.median(s), s.min())
        for n, s in zip(("ours", "PCA, k-means"), np.transpose(scores), strict=True)
    ]
    table(
        "Simulated tetrodes: the worst neuron's F1",
        ("", "mean", "median", "least"),
        rows[: 1 + bool(rival)],
    )


def locust(data: Path, figure: Path | None) -> None:
    y = np.load(data / "traces" / "locust.npy")
    y = y if y.shape[0] == 4 else y.T
    result = rt.deconvolve(y, 45, n_kernels="auto", sensor_axis=0, preset="spikes")
    rows = [(k, len(t), f"{np.mean(np.diff(t) < 30):.1%}") for k, t in enumerate(by_kernel(result))]
    table(f"The locust: {result.status.name}", ("kernel", "events", "intervals under 2 ms"), rows)
    if figure:
        rt.plot(y, result).savefig(figure)


def _cost(length: int, seed: int) -> tuple[float, float]:
    torch.set_num_threads(1)
    rng = np.random.default_rng(seed)
    rt.deconvolve(tetrode(rng, 3000)[0], 33, n_kernels=2, sensor_axis=0)
    y, before = tetrode(rng, length)[0], peak_gigabytes()
    return timed(rt.deconvolve, y, 33, n_kernels=5, sensor_axis=0)[1], peak_gigabytes() - before


def ten_times_longer(seed: int) -> None:
    short, long = (np.array(in_fresh_process(_cost, n, seed)) for n in (60_000, 600_000))
    table(
        "A tetrode of 60,000 samples",
        ("", "seconds", "GB"),
        [("", *short), ("ten times: ratio", *long / short)],
    )


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--trials", type=int, default=20)
    options.add_argument("--peers", action="store_true")
    options.add_argument("--figure", type=Path, help="where to draw the locust's kernels")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    rival = None
    if arguments.peers:
        import several_peers

        several_peers.main(arguments.data, arguments.seed)
        rival = several_peers.clustered
    synthetic(arguments.trials, arguments.seed)
    ecg_blocks(arguments.data)
    ecg_records(arguments.data)
    tetrodes(arguments.trials // 2, arguments.seed, rival)
    locust(arguments.data, arguments.figure)
    ten_times_longer(arguments.seed)
