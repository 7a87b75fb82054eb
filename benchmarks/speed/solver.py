"""Speed against the literal iteration, thread scaling, and how near the kernel is to the limits."""

from functools import partial

import numba
import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared.common import EXACT, TAPS, parser, side_by_side, table, trials
from benchmarks.shared.pictures import photograph
from rocotorch.core import printed

STEPS = 5000
FLOPS, FLOATS_MOVED = 17, 6  # per lifted entry and iteration of the power-step kernel


def iterations(y: np.ndarray, steps: int, **options: object) -> None:
    result = rt.deconvolve(y, TAPS, max_iter=steps, tol=0, **EXACT, **options)
    assert result.iterations == steps


def per_iteration(seed: int) -> float:
    y = trials(800, 0.1, 1, seed).y[0].astype(np.float32)
    slow, paper, default = side_by_side(
        lambda: printed.solve(torch.from_numpy(y), TAPS, STEPS // 20),
        lambda: iterations(y, STEPS, method="paper"),
        lambda: iterations(y, STEPS, starts=1),
    )
    rows = [
        (name, 1e6 * seconds / STEPS, 20 * slow / seconds)
        for name, seconds in (("literal", 20 * slow), ("paper", paper), ("default", default))
    ]
    table("One iteration, N = 800, float32", ("", "µs", "times faster"), rows)
    return default / STEPS / (800 * TAPS)


def whole_solve(seed: int) -> None:
    exact, noisy = (trials(400, 0.1, 20, seed, snr=snr).y for snr in (None, 20))
    slow, *ours = side_by_side(
        lambda: printed.solve(torch.from_numpy(exact[0]), TAPS, 1000),
        lambda: [rt.deconvolve(y, TAPS, **EXACT) for y in exact],
        lambda: [rt.deconvolve(y, TAPS, boundary="circular") for y in noisy],
    )
    rows = [(n, 1e3 * t / 20, 20 * slow / t) for n, t in zip(("exact", "20 dB"), ours, strict=True)]
    table("One call, N = 400, against 1,000 literal iterations", ("", "ms", "times faster"), rows)


def against_homotopy(seed: int) -> None:
    def solve(ys: np.ndarray, taps: int, method: str) -> None:
        for y in ys:
            rt.deconvolve(y, taps, boundary="circular", method=method)

    rows = []
    for taps, length, theta in ((10, 400, 0.1), (10, 800, 0.1), (40, 2000, 0.03)):
        y = trials(length, theta, 200 // taps, seed, taps, snr=20).y
        ours, theirs = side_by_side(
            *[partial(solve, y, taps, m) for m in ("roco", "homotopy-iadm")], rounds=5
        )
        rows.append((taps, length, 1e3 * ours / len(y), 1e3 * theirs / len(y), theirs / ours))
    table("One call at 20 dB", ("taps", "N", "our ms", "homotopy-iadm's", "lead"), rows)


def two_threads(seed: int) -> None:
    def solve(threads: int, y: np.ndarray, options: dict[str, object]) -> None:
        torch.set_num_threads(threads)
        rt.deconvolve(y, TAPS, **options)

    rows = []
    for name, length, snr, options in (
        ("default, exact, N = 400", 400, None, EXACT),
        ("default, exact, N = 800", 800, None, EXACT),
        ("default, 20 dB, N = 800", 800, 20, {"boundary": "circular"}),
        ("paper, N = 800", 800, None, {"method": "paper", **EXACT}),
    ):
        y = trials(length, 0.1, 64, seed, snr=snr).y
        one, two = side_by_side(
            *[lambda n=n, y=y, o=options: solve(n, y, o) for n in (1, 2)], rounds=21
        )
        rows.append((name, 1e3 * one, one / two))
    y, sizes, options, _ = photograph(3_000_000, np.random.default_rng(seed))

    def deblur(threads: int) -> None:
        torch.set_num_threads(threads)
        rt.deconvolve(y, sizes, **options)

    one, two = side_by_side(partial(deblur, 1), partial(deblur, 2), rounds=5)
    rows.append(("one colour photograph of 3 megapixels", 1e3 * one, one / two))
    torch.set_num_threads(1)
    table(
        "Batches of 64, and one large image", ("", "ms on one thread", "times faster on two"), rows
    )


def ten_times_longer(seed: int) -> None:
    ys = [trials(n, 0.1, 1, seed).y[0].astype(np.float32) for n in (800, 8000, 80_000)]
    times = side_by_side(*[lambda y=y: iterations(y, 1000, method="paper") for y in ys])
    rows = [("800 to 8,000", times[1] / times[0]), ("8,000 to 80,000", times[2] / times[1])]
    table("Time per iteration at ten times the length", ("N", "ratio"), rows)


def layer(seed: int) -> None:
    y = torch.from_numpy(trials(800, 0.1, 64, seed).y).float().requires_grad_()
    rows = []
    for depth in (1, 10):
        ours = rt.ROCO(TAPS, depth, boundary="circular", origin="start")

        def through_literal(depth: int = depth) -> None:
            z = y.unsqueeze(2) * torch.linspace(1, 0.1, TAPS)
            state = (z, torch.zeros_like(z), torch.zeros_like(z), torch.zeros_like(y))
            for _ in range(depth):
                state = printed.step(y, 2.0, state)
            state[0].square().sum().backward()

        slow, fast = side_by_side(
            through_literal, lambda ours=ours: ours(y[:, None]).square().sum().backward()
        )
        rows.append((depth, 1e3 * slow, 1e3 * fast, slow / fast))
    title = "A layer's forward and backward, batch 64, N = 800"
    table(title, ("iterations", "literal ms", "ms", "times faster"), rows)


@numba.njit(fastmath=True)
def _arithmetic(values: np.ndarray, repeats: int) -> None:
    for _ in range(repeats):
        for i in range(len(values)):
            v = total = values[i]
            for _ in range(8):
                total = total * v + np.float32(0.25)
            values[i] = total


@numba.njit(fastmath=True)
def _traffic(values: np.ndarray, repeats: int) -> None:
    for _ in range(repeats):
        for i in range(len(values)):
            values[i] = np.float32(0.5) - values[i]


def limits(seconds_per_entry: float) -> None:
    small, lifted = np.full(2048, 0.3, np.float32), np.full(2 * 800 * TAPS, 0.3, np.float32)
    compute, memory = side_by_side(
        lambda: _arithmetic(small, 20_000), lambda: _traffic(lifted, 20_000)
    )
    rates = {
        "GFLOP/s": (FLOPS, 16 * small.size * 20_000 / compute),
        "GB/s at this working set": (4 * FLOATS_MOVED, 2 * lifted.nbytes * 20_000 / memory),
    }
    rows = [
        (name, work / seconds_per_entry / 1e9, limit / 1e9, work / seconds_per_entry / limit)
        for name, (work, limit) in rates.items()
    ]
    table("The default iteration against one core's limits", ("", "kernel", "limit", "share"), rows)


if __name__ == "__main__":
    seed = parser(__doc__).parse_args().seed
    torch.set_num_threads(1)
    limits(per_iteration(seed))
    whole_solve(seed)
    against_homotopy(seed)
    two_threads(seed)
    ten_times_longer(seed)
    layer(seed)
