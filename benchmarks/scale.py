"""Time and peak memory on large input. Each case runs in a fresh process. It needs Linux."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import EXACT, parser, table, timed
from scipy import ndimage, signal

import rocotorch as rt


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def lifted_matrices(length: int, seed: int) -> tuple[str, float]:
    y = np.random.default_rng(seed).standard_normal(length, np.float32)
    rt.deconvolve(y[:1000], 100, method="paper", max_iter=10, tol=0, **EXACT)
    before = peak_gigabytes()
    rt.deconvolve(y, 100, method="paper", max_iter=10, tol=0, **EXACT)
    return f"{length:,}", (peak_gigabytes() - before) / (100 * y.nbytes / 1e9)


def trace(length: int, seed: int) -> tuple[str, float, float, float]:
    rng = np.random.default_rng(seed)
    kernel = rt.data.random_kernel(50, rng)
    y = np.convolve(rt.data.sparse_signal(length, 0.02, rng), kernel, "same")
    y = rt.data.add_noise(y, 20, rng)
    rt.deconvolve(y[:2000], 50)
    result, seconds = timed(rt.deconvolve, y, 50)
    cosine = rt.metrics.kernel_cosine(result.kernel, kernel)
    return f"{length:,} samples, 50 taps", seconds, peak_gigabytes(), cosine


def photograph(height: int, width: int, seed: int) -> tuple[str, float, float, float]:
    rng = np.random.default_rng(seed)
    field = ndimage.zoom(rng.random((height // 50, width // 50), np.float32), 50, order=1)
    colours = rng.random((8, 3), np.float32)[(8 * field).astype(np.uint8).clip(max=7)]
    kernel = rt.data.motion_kernel((31, 31), rng).astype(np.float32)
    y = np.stack([signal.oaconvolve(colours[..., c], kernel, "same") for c in range(3)], -1)
    y += 0.003 * rng.standard_normal(y.shape, np.float32)
    result, seconds = timed(
        rt.deconvolve, y, (31, 31), preset="photo", channel_axis=-1, progress=True
    )
    cosine = rt.metrics.kernel_cosine(result.kernel, kernel)
    return (
        f"{height * width / 1e6:.0f} megapixels, colour, 31×31",
        seconds,
        peak_gigabytes(),
        cosine,
    )


if __name__ == "__main__":
    seed = parser(__doc__).parse_args().seed
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = [pool.submit(lifted_matrices, n, seed).result() for n in (200_000, 2_000_000)]
        table("Memory of one run, 100 taps", ("N", "lifted matrices"), rows)
        cases = (trace, 10**6), (trace, 10**7), (photograph, 1500, 2000), (photograph, 3000, 4000)
        rows = [pool.submit(*case, seed).result() for case in cases]
        table("Large input", ("", "seconds", "peak GB, whole process", "kernel cosine"), rows)
