"""Calcium imaging beside OASIS, an ECG, and point sources under measured kernels."""

from pathlib import Path

import numpy as np
import torch
from oasis.functions import deconvolve as oasis

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table, timed
from rocotorch import io

ECG_RATE = 360


def calcium(data: Path, seed: int) -> None:
    def ours(times: np.ndarray, trace: np.ndarray) -> np.ndarray:
        return rt.deconvolve(trace, round(2 / np.median(np.diff(times))), preset="calcium").signal

    cells = real.cells(data)
    np.random.seed(seed)  # OASIS draws from it when its estimate of the decay is out of range
    ours(*cells[0][1:3])
    runs = [
        (timed(ours, times, trace), timed(lambda y=trace: oasis(y, penalty=1)[1]))
        for _, times, trace, _ in cells
    ]
    scores = np.array(
        [
            [rt.metrics.spike_score(x, cell[1], cell[3]) for x, _ in pair]
            for pair, cell in zip(runs, cells, strict=True)
        ]
    )
    sets = sorted({cell[0] for cell in cells})
    tuned = np.array([sets.index(cell[0]) % 2 == 0 for cell in cells])
    slow = np.array([np.median(np.diff(cell[1])) > 1 / 40 for cell in cells])
    groups = {
        "all": slow | True,
        "below 40 Hz": slow,
        "above": ~slow,
        "tuned on": tuned,
        "held out": ~tuned,
    }
    rows = [(name, part.sum(), *scores[part].mean(0)) for name, part in groups.items()]
    table("Calcium, mean spike score", ("cells", "count", "ours", "OASIS"), rows)
    seconds = np.sum([[each[1] for each in pair] for pair in runs], 0)
    table("Seconds for all", ("ours", "OASIS", "ratio"), [(*seconds, seconds[0] / seconds[1])])


def ecg(data: Path, seed: int) -> None:
    lead = io.read(data / "ecg" / "record100.csv", column="MLII_mV").values
    beats = np.loadtxt(data / "ecg" / "record100_beats.csv", skiprows=1)
    result = rt.deconvolve(lead, 200, preset="spikes", seed=seed)
    events = result.events()
    peaks = events["position_0"][events["snr"] > 0.3 * events["snr"].max()]
    gaps = peaks[:, None] - beats
    lag = np.median(gaps[np.arange(len(peaks)), np.abs(gaps).argmin(1)])
    found = (np.abs(gaps - lag) <= 0.05 * ECG_RATE).any(0).sum()
    row = len(beats), len(peaks), lag, 2 * found / (len(peaks) + len(beats)), result.status
    table("ECG", ("beats", "events", "lag in samples", "F1", "status"), [row])


def points(data: Path, seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for kernel in real.levin_kernels(data):
        sources = np.abs(rt.data.sparse_signal((128, 128), 0.01, rng))
        y = rt.data.add_noise(rt.convolve(sources, kernel), 20, rng)
        result, seconds = timed(rt.deconvolve, y, kernel.shape, preset="points")
        rows.append(
            (kernel.shape, rt.metrics.kernel_cosine(result.kernel, kernel), seconds, result.status)
        )
    median = ("median", *np.median([row[1:3] for row in rows], axis=0), "")
    table("Point sources", ("kernel", "cosine", "seconds", "status"), [*rows, median])


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    for benchmark in (calcium, ecg, points):
        benchmark(arguments.data, arguments.seed)
