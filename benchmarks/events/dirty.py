"""Noise, rounding and outliers; and how often the check is right."""

import numpy as np

import rocotorch as rt
from benchmarks.shared.common import blurred_digits, parser, table
from rocotorch.metrics import kernel_error, psnr


def digits(count: int, seed: int) -> None:
    y, truth, _ = blurred_digits(rt.data.digits("test")[:count], seed)
    noise, rows = np.random.default_rng(seed).standard_normal(y.shape), []
    low, span = y.min(1, keepdims=True), np.ptp(y, axis=1, keepdims=True)
    versions = {f"noise {level}": y + level * noise for level in (1e-4, 1e-3, 1e-2)}
    versions["rounded to 8 bits"] = low + span * np.round(255 * (y - low) / span) / 255
    for name, data in versions.items():
        scores = psnr(
            rt.deconvolve(data, 9, boundary="circular", nonnegative=True).signal, truth, 1
        )
        rows.append((name, f"{np.mean(scores > 35):.0%}", np.median(scores)))
    table(f"{count} digits under the paper's blur", ("", "above 35 dB", "median dB"), rows)


def reliability(count: int, seed: int) -> None:
    rng, outcomes = np.random.default_rng(seed), []
    while len(outcomes) < count:
        taps, length = rng.integers(8, 33), rng.integers(150, 1001)
        theta, snr = np.exp(rng.uniform(np.log(0.02), np.log(0.6))), rng.uniform(6, 40)
        y, x, h = rt.data.synthetic(length, taps, theta, snr=snr, boundary="open", seed=rng)
        if x.any():
            result = rt.deconvolve(y, taps)
            outcomes.append((kernel_error(result.kernel, h), result.reliable))
    error, reliable = np.transpose(outcomes)
    groups = {
        "below 0.1": error < 0.1,
        "between": (error >= 0.1) & (error <= 0.5),
        "above 0.5": error > 0.5,
    }
    rows = [(name, part.sum(), f"{1 - reliable[part].mean():.1%}") for name, part in groups.items()]
    table("Spikes from easy to hopeless", ("kernel error", "trials", "called unreliable"), rows)


def outliers(count: int, seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for name, shape, size, theta in (("1D", 2000, 10, 0.05), ("2D", (64, 64), (5, 5), 0.02)):
        errors, caught = [], []
        for _ in range(count):
            y, _, h = rt.data.synthetic(shape, size, theta, snr=30, boundary="open", seed=rng)
            spoilt, places = y.copy(), rng.choice(y.size, round(0.001 * y.size), replace=False)
            spoilt.flat[places] += (
                np.abs(y).max() * rng.uniform(2, 20, len(places)) * rng.choice([-1, 1], len(places))
            )
            results = [rt.deconvolve(data, size) for data in (y, spoilt)]
            errors.append([kernel_error(result.kernel, h) for result in results])
            caught.append((results[1].outliers.flat[places].mean(), results[0].outliers.sum()))
        clean, dirty = np.transpose(errors)
        rows.append((name, np.median(dirty / clean), (dirty / clean).max(), *np.mean(caught, 0)))
    headings = "", "median ratio", "worst", "share reported", "false reports in clean data"
    table(
        "Kernel error with 0.1% outliers of 2 to 20 times the peak, over that without",
        headings,
        rows,
    )


if __name__ == "__main__":
    seed = parser(__doc__).parse_args().seed
    digits(100, seed)
    reliability(400, seed)
    outliers(20, seed)
