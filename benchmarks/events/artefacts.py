"""The check on spoilt recordings, and what it costs to leave out `kernel_size`."""

from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, signal

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table, timed
from rocotorch.metrics import kernel_error, photo_psnr

LENGTH, TAPS = 4000, 24
TIME = np.arange(LENGTH)


def _stretch(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.abs(TIME - rng.integers(LENGTH)) < size / 2


# Each makes an artefact of about unit height.
KINDS = {
    "clean": lambda rng: 0 * TIME,
    "hum": lambda rng: np.sin(rng.uniform(0.4, 2.8) * TIME),
    "wander": lambda rng: np.sin(2 * np.pi * TIME / TAPS / rng.uniform(4, 20)),
    "step": lambda rng: rng.integers(1000, 3000) < TIME,
    "flashes": lambda rng: 2.0 * sum(_stretch(rng, rng.integers(4, 16)) for _ in range(6)),
    "burst": lambda rng: (
        _stretch(rng, 500)
        * ndimage.gaussian_filter1d(2.5 * rng.standard_normal(LENGTH), rng.uniform(0.5, 3))
    ),
    "ringing": lambda rng: np.convolve(
        _stretch(rng, 2), 3 * np.sin(rng.uniform(0.3, 1) * TIME) * np.exp(-TIME / 60)
    )[:LENGTH],
    "coloured noise": lambda rng: (
        0.3 * signal.sosfiltfilt(signal.butter(4, 0.3, output="sos"), rng.standard_normal(LENGTH))
    ),
}


def pulses(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About 50 smooth pulses with a peak near one, in noise of 0.04; and their shape."""
    h = ndimage.gaussian_filter1d(rng.standard_normal(TAPS), rng.uniform(0.6, 2)) * np.hanning(TAPS)
    x = (rng.random(LENGTH) < 0.012) * rng.normal(1, 0.2, LENGTH)
    return rt.convolve(x, h / np.abs(h).max()) + 0.04 * rng.standard_normal(LENGTH), h


def spoilt(count: int, seed: int) -> None:
    rng, rows, outcomes = np.random.default_rng(seed), [], []
    for name, artefact in KINDS.items():
        for strength in [0.3, 1, 3] * count:
            y, h = pulses(rng)
            result = rt.deconvolve(y + strength * artefact(rng), TAPS, preset="spikes")
            error = kernel_error(result.kernel, h)
            outcomes.append((error < 0.1, error > 0.3, not result.reliable))
        rows.append(_tally(name, outcomes[-3 * count :]))
    headings = "artefact", "trials", "right", "of those, flagged", "wrong", "of those, flagged"
    table("Pulses with artefacts", headings, [*rows, _tally("all", outcomes)])


def _tally(name: str, outcomes: list[tuple[bool, bool, bool]]) -> tuple:
    right, wrong, flagged = np.transpose(outcomes)
    return name, len(right), right.sum(), flagged[right].sum(), wrong.sum(), flagged[wrong].sum()


def spikes_of_any_size(count: int, seed: int) -> None:
    rng, scores = np.random.default_rng(seed), []
    for taps in rng.integers(6, 61, count).tolist():
        theta = rng.uniform(0.3, 1.6) / taps
        y, _, h = rt.data.synthetic(max(50 * taps, 400), taps, theta, snr=20, seed=rng)
        runs = [timed(rt.deconvolve, y, size, boundary="circular") for size in (None, taps)]
        scores.append([(kernel_error(r.kernel, h) < 0.1, seconds) for r, seconds in runs])
    rows = [(n, *part) for n, part in zip(("found", "given"), np.mean(scores, 0), strict=True)]
    table("Spikes with 6 to 60 taps, 20 dB", ("size", "success", "seconds"), rows)


def shakes_of_any_size(data: Path) -> None:
    scores = []
    for y, sharp, h in real.captures(data):
        runs = [timed(rt.deconvolve, y, size, preset="photo") for size in (None, h.shape)]
        scores.append(
            [(photo_psnr(r.signal, sharp), seconds, len(r.kernel)) for r, seconds in runs]
        )
    rows = [(n, *part) for n, part in zip(("found", "given"), np.mean(scores, 0), strict=True)]
    table("The Levin captures", ("size", "dB", "seconds", "window"), rows)


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    spoilt(6, arguments.seed)
    spikes_of_any_size(200, arguments.seed)
    shakes_of_any_size(arguments.data)
