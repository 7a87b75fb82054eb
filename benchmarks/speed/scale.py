"""Time and peak memory on large input. Each case runs in a fresh process. It needs Linux."""

import warnings

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared.common import (
    EXACT,
    in_fresh_process,
    parser,
    peak_gigabytes,
    table,
    timed,
    trials,
)
from benchmarks.shared.pictures import WINDOW, field, photograph


def lifted_matrices(length: int, seed: int) -> tuple[str, float]:
    y = np.random.default_rng(seed).standard_normal(length, np.float32)
    rt.deconvolve(y[:1000], 100, method="paper", max_iter=10, tol=0, **EXACT)
    before = peak_gigabytes()
    rt.deconvolve(y, 100, method="paper", max_iter=10, tol=0, **EXACT)
    return f"{length:,}", (peak_gigabytes() - before) / (100 * y.nbytes / 1e9)


def trace(length: int, rng: np.random.Generator) -> tuple:
    kernel = rt.data.random_kernel(50, rng)
    y = np.convolve(rt.data.sparse_signal(length, 0.02, rng), kernel, "same")
    return rt.data.add_noise(y, 20, rng), 50, {}, kernel


def star_field(pixels: int, rng: np.random.Generator) -> tuple:
    return field(rng, round(pixels**0.5), pixels // 220)[0], WINDOW, {"preset": "points"}, None


def batch(count: int, rng: np.random.Generator) -> tuple:
    return (
        trials(800, 0.1, count, int(rng.integers(2**31)), snr=20).y,
        10,
        {"boundary": "circular"},
        None,
    )


def measured(make: object, size: int, seed: int) -> tuple[float, float, object]:
    """The seconds, the memory beyond a warmed-up process's, and the kernel's cosine."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rt.deconvolve(rt.data.synthetic(snr=20, seed=0).y, 10, baseline="smooth")
    before = peak_gigabytes()
    y, sizes, options, kernel = make(size, np.random.default_rng(seed))
    result, seconds = timed(rt.deconvolve, y, sizes, **options)
    cosine = "" if kernel is None else rt.metrics.kernel_cosine(result.kernel, kernel)
    return seconds, peak_gigabytes() - before, cosine


@torch.no_grad()
def large_frame(seed: int) -> tuple[float, float, float]:
    """`photo-fast` on 12 megapixels in colour: the seconds, the memory, and the kernel's cosine."""
    torch.set_num_threads(1)
    network, sharp = rt.pretrained("photo-fast"), torch.tensor(rt.data.photograph()).float()
    kernel = rt.data.motion_kernel((13, 13), seed)
    tile = rt.convolve(sharp[:, :500, :500], kernel, boundary="circular")
    before = peak_gigabytes()
    y = torch.randn(1, 3, 3000, 4000).mul_(0.01).add_(tile.repeat(1, 6, 8))
    result, seconds = timed(network.solve, y)
    return seconds, peak_gigabytes() - before, rt.metrics.kernel_cosine(result.kernel[0], kernel)


if __name__ == "__main__":
    seed = parser(__doc__).parse_args().seed
    rows = [in_fresh_process(lifted_matrices, n, seed) for n in (200_000, 2_000_000)]
    table("Memory of one run, 100 taps", ("N", "lifted matrices"), rows)
    rows = []
    for make, size in ((trace, 10**6), (star_field, 2**18), (photograph, 1_200_000), (batch, 200)):
        usual, large = (in_fresh_process(measured, make, n, seed) for n in (size, 10 * size))
        rows.append((f"{make.__name__}, {size:,}", *usual, *large, large[0] / usual[0]))
    sizes = "seconds", "GB", "cosine"
    table("At the usual size, and at ten times that", ("", *sizes, *sizes, "time's ratio"), rows)
    row = in_fresh_process(large_frame, seed)
    table("photo-fast on 12 megapixels", ("seconds", "GB", "cosine"), [row])
