"""Several kernels and sensors: synthetic trials, ECGs, and a simulated and a real tetrode."""

from functools import partial
from pathlib import Path

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.banks import (
    BEAT_TOLERANCE,
    ECG,
    SETTINGS,
    beat_scores,
    by_kernel,
    f1,
    tetrode,
    trial,
    worst_error,
    worst_neuron,
)
from benchmarks.shared.common import in_fresh_process, parser, peak_gigabytes, table, timed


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


def ecg_blocks(data: Path, rank: int = 0) -> None:
    rows = []
    for name, y, beats, ventricular in real.ecg_blocks(data, rank):
        result, seconds = timed(rt.deconvolve, y, n_kernels=2, **ECG)
        rows.append(
            (name, *beat_scores(by_kernel(result), beats, ventricular), seconds, result.status.name)
        )
    rows.append(("mean", *np.mean([row[1:4] for row in rows], 0), ""))
    table(
        f"ECG blocks of rank {rank}", ("record", "ventricular", "other", "seconds", "status"), rows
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


def tetrodes(count: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    scores = [
        worst_neuron(by_kernel(rt.deconvolve(y, 33, n_kernels=5, sensor_axis=0)), trains)
        for y, trains in (tetrode(rng) for _ in range(count))
    ]
    row = np.mean(scores), np.median(scores), min(scores)
    table("Simulated tetrodes: the worst neuron's F1", ("mean", "median", "least"), [row])


def locust(data: Path, figure: Path) -> None:
    y = np.load(data / "traces" / "locust.npy")
    y = y if y.shape[0] == 4 else y.T
    result = rt.deconvolve(y, 45, n_kernels="auto", sensor_axis=0, preset="spikes")
    rows = [(k, len(t), f"{np.mean(np.diff(t) < 30):.1%}") for k, t in enumerate(by_kernel(result))]
    table(f"The locust: {result.status.name}", ("kernel", "events", "intervals under 2 ms"), rows)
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
    arguments = options.parse_args()
    torch.set_num_threads(1)
    synthetic(arguments.trials, arguments.seed)
    ecg_blocks(arguments.data)
    ecg_records(arguments.data)
    tetrodes(arguments.trials // 2, arguments.seed)
    locust(arguments.data, arguments.output / "locust.png")
    ten_times_longer(arguments.seed)
