"""Real camera shake: two scenes of Köhler's benchmark, beside the published results of PMP."""

import itertools

import numpy as np
import torch
from scipy import signal

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table, timed

BORDER, LARGE = 60, ("8", "9", "10", "11")


def score(picture: np.ndarray, sharp: np.ndarray) -> float:
    """The PSNR of the grey mean, at the best gain and the best shift to a quarter of a pixel."""
    grey, inside = picture.clip(0, 1).mean(2), (slice(BORDER, -BORDER),) * 2
    truth = sharp.mean(2)[inside]
    match = signal.correlate(grey, truth - truth.mean(), "valid", "fft")
    corner, errors = np.array(np.unravel_index(match.argmax(), match.shape)), []
    for fraction in itertools.product(np.arange(-1, 1.1, 0.25), repeat=2):
        place = np.clip(corner + fraction, 0, 2 * BORDER - 0.01)
        (top, left), (down, across) = place.astype(int), place % 1
        part = grey[top : top + len(truth) + 1, left : left + truth.shape[1] + 1]
        part = part[:-1] * np.float32(1 - down) + part[1:] * np.float32(down)
        part = part[:, :-1] * np.float32(1 - across) + part[:, 1:] * np.float32(across)
        errors.append(np.square(part * (np.mean(part * truth) / np.mean(part**2)) - truth).mean())
    return float(-10 * np.log10(min(errors)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    rows = []
    for row, y, sharp in real.kohler(parser(__doc__, data=True).parse_args().data):
        size = (int(row["window"]),) * 2
        result, seconds = timed(rt.deconvolve, y, size, preset="photo", channel_axis=-1)
        scores = score(y, sharp), float(row["pmp_db"]), score(result.signal, sharp), seconds
        rows.append((row["scene"], row["shake"], *scores, result.status.name))
    headings = "input", "PMP", "ours", "seconds"
    table("Each picture, dB", ("scene", "shake", *headings, "status"), rows)
    large = np.array([row[1] in LARGE for row in rows])
    scores = np.array([row[2:6] for row in rows])
    groups = {"all": scores, "small shakes": scores[~large], "large shakes": scores[large]}
    table("Means", ("", *headings), [(name, *part.mean(0)) for name, part in groups.items()])
