"""How often the default method recovers the kernel, on exact and on noisy synthetic data."""

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared.common import (
    EXACT,
    LENGTHS,
    TAPS,
    THETAS,
    blurred_digits,
    parser,
    table,
    trials,
)
from rocotorch.core import printed
from rocotorch.metrics import FAILURE, kernel_error, psnr


def against_literal(seed: int) -> None:
    y = torch.from_numpy(trials(800, 0.1, 1, seed).y[0])
    signal, kernel = printed.solve(y, TAPS, 20)
    options = {"method": "paper", "origin": "start", **EXACT}
    results = {
        "fused": rt.deconvolve(y, TAPS, max_iter=20, tol=0, **options),
        "PyTorch": rt.ROCO(TAPS, 20, **options).solve(y[None, None]),
    }
    rows = [
        (name, float((r.signal - signal).abs().max()), float((r.kernel - kernel).abs().max()))
        for name, r in results.items()
    ]
    table("Largest difference from the literal iteration", ("", "signal", "kernel"), rows)


def grid(count: int, seed: int) -> None:
    rows = []
    # A trace of noise hides the exact zeros, and so leaves the search on its own.
    for name, options, snr in (("exact", EXACT, None), ("80 dB", {"boundary": "circular"}, 80)):
        errors = []
        for cell in [(length, theta) for length in LENGTHS for theta in THETAS]:
            y, _, kernels = trials(*cell, count, seed, snr=snr)
            errors.append(kernel_error(rt.deconvolve(y, TAPS, **options).kernel, kernels, 1))
        failed = np.array(errors) > FAILURE
        rows.append((name, failed.sum(), failed.size, failed.mean(1).max(), np.median(errors)))
    y, _, kernels = trials(800, 0.1, 2 * count, seed, boundary="open")
    errors = kernel_error(rt.deconvolve(y, TAPS, noise=0).kernel, kernels, 1)
    rows.append(("open, N = 800, θ = 0.1", (errors > FAILURE).sum(), len(y), "", np.median(errors)))
    table("The paper's grid", ("data", "failures", "trials", "worst cell", "median error"), rows)


def convex(seed: int) -> None:
    y, _, kernels = trials(400, 0.1, 20, seed)
    errors = kernel_error(rt.deconvolve(y, TAPS, method="convex", **EXACT).kernel, kernels, 1)
    row = (errors > FAILURE).sum(), len(y), np.median(errors)
    table("The convex relaxation, N = 400, θ = 0.1", ("failures", "trials", "median error"), [row])


def digits(seed: int) -> None:
    y, truth, _ = blurred_digits(rt.data.digits("test")[:200], seed)
    scores = psnr(rt.deconvolve(y, 9, nonnegative=True, **EXACT).signal, truth, 1)
    table(
        "200 test digits",
        ("share above 38 dB", "median dB"),
        [(np.mean(scores > 38), np.median(scores))],
    )


def noisy(count: int, seed: int) -> None:
    rows = []
    for taps, length, theta in ((10, 800, 0.1), (40, 2000, 0.03)):
        ratios = []
        for snr in (10, 20, 30):
            y, signals, kernels = trials(length, theta, count, seed, taps, snr=snr)
            shifted = np.stack([np.roll(signals, k - taps // 2, 1) for k in range(taps)], 2)
            oracle = (np.linalg.pinv(shifted) @ y[..., None])[..., 0]
            ours = rt.deconvolve(y, taps, boundary="circular").kernel
            medians = [np.median(kernel_error(found, kernels, 1)) for found in (ours, oracle)]
            ratios.append(medians[0] / medians[1])
        rows.append((f"M = {taps}", *ratios))
    title = "Median kernel error, over that of least squares given the true x"
    table(title, ("", "10 dB", "20 dB", "30 dB"), rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--trials", type=int, default=100)
    arguments = options.parse_args()
    against_literal(arguments.seed)
    grid(arguments.trials, arguments.seed)
    convex(arguments.seed)
    digits(arguments.seed)
    noisy(arguments.trials, arguments.seed)
