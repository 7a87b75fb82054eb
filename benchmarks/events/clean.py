"""Amplitudes and error bars on clean data with no size given, and photutils' PSF photometry."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import distance_matrix

import rocotorch as rt
from benchmarks.shared.clean import SHAPES, Trial, trial
from benchmarks.shared.common import parser, table, timed

BRIGHT, VERY_BRIGHT = 20, 200  # standard deviations of the noise


def solved(data: Trial) -> tuple[rt.Result, dict[str, np.ndarray]]:
    ndim = data.y.ndim
    result = rt.deconvolve(data.y, ("auto",) * ndim, preset="spikes" if ndim == 1 else "points")
    return result, result.events()


def matched(data: Trial, events: dict[str, np.ndarray]) -> np.ndarray:
    """For each true event, its row in the list; or −1 if none lies within half a width."""
    name = "peak_position" if "peak_position_0" in events else "position"
    places = np.stack([events[f"{name}_{axis}"] for axis in range(data.y.ndim)], 1)
    rows = np.full(len(data.places), -1)
    if len(places):
        offsets = places[None] - data.places[:, None]
        nearest = offsets[np.arange(len(rows)), np.linalg.norm(offsets, axis=2).argmin(1)]
        distances = distance_matrix(data.places, places - np.median(nearest, 0))
        true, found = linear_sum_assignment(distances.clip(max=data.width))
        rows[true] = np.where(distances[true, found] < data.width / 2, found, -1)
    return rows


def errors(data: Trial, events: dict[str, np.ndarray]) -> np.ndarray:
    """Each bright event's relative error, and that over its error bar. A missed one has 100%.

    The kernel's scale cannot be known blindly, so each list is given one common factor.
    """
    rows, bright = matched(data, events)[data.heights > BRIGHT], data.heights[data.heights > BRIGHT]
    amplitude, bars = (
        np.r_[events.get(k, 0 * events["snr"]), 0][rows] for k in ("amplitude", "amplitude_error")
    )
    ratios = amplitude / bright
    scale = np.median(ratios[rows >= 0]) if (rows >= 0).any() else 1
    error = np.abs(ratios / scale - 1)
    return np.array([error, np.abs(amplitude - scale * bright) / (bars + 1e-30), bright])


def photutils_errors(name: str, data: Trial) -> np.ndarray:
    """The very bright stars' errors, given the true PSF, the true places and the true sky."""
    from astropy.table import Table
    from photutils.psf import ImagePSF, PSFPhotometry, SourceGrouper

    fine = np.moveaxis(np.mgrid[-60:61, -60:61], 0, -1) / 4
    psf = ImagePSF(SHAPES[name][0](fine / data.width), oversampling=4)
    sky = 400 * (1 + 0.5 * np.arange(data.y.shape[1]) / data.y.shape[1])
    starts = Table({"y": data.places[:, 0], "x": data.places[:, 1], "flux": 20 * data.heights})
    photometry = PSFPhotometry(psf, 11, grouper=SourceGrouper(3 * data.width))
    found = photometry(data.y - sky, error=np.sqrt(data.y), init_params=starts)
    ratios = (np.array(found["flux_fit"]) / data.heights)[data.heights > VERY_BRIGHT]
    return np.abs(ratios / np.median(ratios) - 1)


def row(name: str, trials: list[tuple]) -> tuple:
    aside, reliable, extra, seconds, each = zip(*trials, strict=True)
    error, in_bars, _ = np.concatenate(each, 1)
    shares = max(aside), np.mean(error < 0.1), np.mean(error < 0.02), np.mean(in_bars < 3)
    return (
        name,
        *[f"{share:.1%}" for share in (*shares, np.mean(reliable))],
        np.mean(extra),
        np.mean(seconds),
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--trials", type=int, default=8)
    options.add_argument("--shapes", type=int, nargs="+", default=range(len(SHAPES)))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    scores, peers = {}, []
    for number in arguments.shapes:
        name, rng = list(SHAPES)[number], np.random.default_rng([arguments.seed, number])
        trials, scores[name] = [trial(name, rng) for _ in range(arguments.trials)], []
        solved(trials[0])  # the first call loads the compiled kernels
        for data in trials:
            (result, events), seconds = timed(solved, data)
            extra = len(events["snr"]) - np.count_nonzero(matched(data, events) >= 0)
            scores[name].append(
                (result.outliers.mean(), result.reliable, extra, seconds, errors(data, events))
            )
        if SHAPES[name][1] == 2:
            error, _, heights = np.concatenate([each[-1] for each in scores[name]], 1)
            ours = np.median(error[heights > VERY_BRIGHT])
            theirs = np.median(np.concatenate([photutils_errors(name, data) for data in trials]))
            peers.append((name, f"{ours:.2%}", f"{theirs:.2%}", ours / theirs))
    halves = {"developed on": list(SHAPES)[:4], "held out": list(SHAPES)[4:]}
    for half, names in halves.items():
        if together := [each for name in names for each in scores.get(name, [])]:
            scores[half] = together
    headings = "set aside, worst", "within 10%", "within 2%", "within 3 error bars", "reliable"
    table(
        "Events above 20 deviations",
        ("shape", *headings, "false events", "seconds"),
        [row(*item) for item in scores.items()],
    )
    table("Median flux error above 200 deviations", ("", "blind", "photutils", "ratio"), peers)
