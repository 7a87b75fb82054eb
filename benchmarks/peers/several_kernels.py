"""The rivals for several kernels: alphacsc, SPORCO, and PCA with k-means. They need `peers`.

The first two are tuned on the truth, which rocotorch never sees: each is scored at its best weight.
"""

import io
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from alphacsc import BatchCDL
from scipy.signal import butter, find_peaks, sosfiltfilt
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sporco import fft as sporco_fft
from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn
from threadpoolctl import threadpool_limits

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.banks import (
    ECG,
    SETTINGS,
    beat_scores,
    by_kernel,
    tetrode,
    trial,
    worst_error,
    worst_neuron,
)
from benchmarks.shared.common import parser, table, timed


def alphacsc(y: np.ndarray, count: int, taps: int, weight: float, steps: int = 30) -> BatchCDL:
    """It starts from chunks of the data, and `weight` is a share of its largest useful λ."""
    solver = BatchCDL(
        count, taps, reg=weight, lmbd_max="scaled", n_iter=steps, D_init="chunk", rank1=False,
        solver_z="l-bfgs", verbose=0, random_state=0,
    )  # fmt: skip
    solver.raise_on_increase = False  # rounding trips that check
    with redirect_stdout(io.StringIO()):
        return solver.fit(y[None] / y.std())


def sporco(y: np.ndarray, count: int, taps: int, weight: float) -> np.ndarray:
    """Its window is twice the kernel's, as ours is, and it starts from random taps."""
    settings = {"MaxMainIter": 300, "CBPDN": {"rho": 50 * weight + 0.5}, "CCMOD": {"rho": 10.0}}
    options = ConvBPDNDictLearn.Options(settings, dmethod="cns")
    start = np.random.default_rng(0).standard_normal((2 * taps, len(y), count))
    solver = ConvBPDNDictLearn(start, y.T, weight, options, dmethod="cns", dimK=0, dimN=1)
    return solver.solve().reshape(start.shape).T


def synthetic(seed: int, count: int = 3) -> None:
    peers = {  # alphacsc's signals are non-negative, so it gets an atom for each sign
        "alphacsc": lambda y, k, m, w: alphacsc(y, 2 * k, 3 * m // 2, w, 20).D_hat_,
        "SPORCO": sporco,
    }
    rows = []
    for setting in SETTINGS[:5]:
        rng = np.random.default_rng([seed, *setting[:4]])
        drawn, row = [trial(setting, rng) for _ in range(count)], [setting]
        for solve in peers.values():
            errors = [
                [worst_error(solve(y, len(h), setting[2], weight), h) for y, h in drawn]
                for weight in (0.1, 0.25)
            ]
            best = min(errors, key=np.median)
            row.append(f"{np.sum(np.less(best, 0.1))} of {count}, {np.median(best):.2f}")
        rows.append(row)
    table("The peers' successes, and median error", ("setting", *peers), rows)


def ecg(data: Path) -> None:
    """alphacsc gets the leads after a 1 Hz high-pass, at a quarter of their rate."""
    band, rows = butter(2, [1, 40], "band", fs=360, output="sos"), []
    for _, y, beats, ventricular in real.ecg_blocks(data):
        ours, seconds = timed(rt.deconvolve, y, n_kernels=2, **ECG)
        rows.append([(*beat_scores(by_kernel(ours), beats, ventricular), seconds)])
        for weight in (0.1, 0.3):
            solver, seconds = timed(alphacsc, sosfiltfilt(band, y)[:, ::4], 2, 54, weight)
            z = np.array([np.convolve(row, np.ones(5), "same") for row in solver.z_hat_[0]])
            peaks = find_peaks(z.max(0), 0.1 * z.max(), distance=20)[0]
            events = [4.0 * peaks[z[:, peaks].argmax(0) == k] + 108 for k in range(2)]
            rows[-1].append((*beat_scores(events, beats, ventricular), seconds))
    means, names = np.mean(rows, 0), ("ours", "alphacsc, 0.1", "alphacsc, 0.3")
    rows = [(name, *row, row[2] / means[0, 2]) for name, row in zip(names, means, strict=True)]
    table("ECG blocks", ("", "ventricular", "other", "seconds", "time over ours"), rows)


def clustered(y: np.ndarray, count: int) -> list[np.ndarray]:
    """Threshold the summed sensors, and cluster the first principal components of each spike."""
    total = -y.sum(0)
    peaks = find_peaks(total, 5 * np.median(np.abs(total)) / 0.6745, distance=8)[0]
    peaks = peaks[(peaks > 16) & (peaks < len(total) - 17)]
    features = PCA(8).fit_transform(np.array([y[:, p - 8 : p + 17].ravel() for p in peaks]))
    labels = KMeans(count, n_init=10, random_state=0).fit_predict(features)
    return [peaks[labels == k] for k in range(count)]


def tetrodes(count: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    drawn = (tetrode(rng) for _ in range(count))
    scores = [worst_neuron(clustered(y, 5), trains) for y, trains in drawn]
    table("PCA and k-means on simulated tetrodes", ("the worst neuron's F1",), [(np.mean(scores),)])


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    warnings.simplefilter("ignore")
    sporco_fft.pyfftw_threads = 1
    with threadpool_limits(1):
        ecg(arguments.data)
        synthetic(arguments.seed)
        tetrodes(10, arguments.seed)
