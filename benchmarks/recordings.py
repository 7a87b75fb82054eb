"""Calcium imaging, an ECG, and point sources under measured kernels."""

from pathlib import Path

import numpy as np
import real
import torch
from common import parser, side_by_side, table, timed
from literal import literal
from scipy.signal import find_peaks

import rocotorch as rt
from rocotorch import io

ECG_RATE = 360


def calcium(data: Path, seed: int) -> None:
    rows = []
    for name in real.CELLS:
        times, trace, spikes, taps = real.cell(data, name)
        result = rt.deconvolve(trace, taps, preset="calcium", seed=seed)
        rows.append((name, rt.metrics.spike_score(result.signal, times, spikes)))
    table("Calcium", ("cell", "spike score"), [*rows, ("mean", np.mean([r[1] for r in rows]))])

    _, trace, _, taps = real.cell(data, real.CELLS[0])
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    slow, ours = side_by_side(
        lambda: literal(torch.tensor(trace).float(), taps, 20),
        lambda: rt.deconvolve(trace, taps, preset="calcium", seed=seed),
        rounds=3,
    )
    torch.set_num_threads(threads)
    title = "14,400 samples, against 1,000 literal iterations (50 times the time of 20)"
    table(title, ("seconds", "times faster"), [(ours, 50 * slow / ours)])


def ecg(data: Path, seed: int) -> None:
    lead = io.read(data / "ecg" / "record100.csv", column="MLII_mV").values
    beats = np.loadtxt(data / "ecg" / "record100_beats.csv", skiprows=1)
    heights = np.abs(rt.deconvolve(lead, 200, preset="spikes", seed=seed).signal)
    peaks = find_peaks(heights, height=0.3 * heights.max(), distance=ECG_RATE // 5)[0]
    gaps = peaks[:, None] - beats
    lag = np.median(gaps[np.arange(len(peaks)), np.abs(gaps).argmin(1)])
    found = (np.abs(gaps - lag) <= 0.05 * ECG_RATE).any(0).sum()
    row = len(beats), len(peaks), lag, 2 * found / (len(peaks) + len(beats))
    table("ECG", ("beats", "peaks", "lag in samples", "F1"), [row])


def points(data: Path, seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for kernel in real.levin_kernels(data):
        sources = np.abs(rt.data.sparse_signal((128, 128), 0.01, rng))
        y = rt.data.add_noise(rt.convolve(sources, kernel), 20, rng)
        result, seconds = timed(rt.deconvolve, y, kernel.shape, preset="points")
        rows.append((kernel.shape, rt.metrics.kernel_cosine(result.kernel, kernel), seconds))
    median = ("median", *np.median([row[1:] for row in rows], axis=0))
    table("Point sources", ("kernel", "cosine", "seconds"), [*rows, median])


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    for benchmark in (calcium, ecg, points):
        benchmark(arguments.data, arguments.seed)
