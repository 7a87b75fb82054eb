"""Accuracy and time against the tools a user might pick instead. It needs the `peers` extra.

Everything runs on one thread. Peers are tuned on the truth, which rocotorch never sees: SPORCO and
alphacsc on trials of another seed, and BlindRL on the very inputs that it is scored on.
"""

import io
import itertools
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import torch
from alphacsc import BatchCDL
from deepinv.optim import BlindRL
from sporco import fft as sporco_fft
from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn
from threadpoolctl import threadpool_limits

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import EXACT, LENGTHS, TAPS, THETAS, parser, table, timed, trials
from rocotorch.common.choices import BASELINE_METHODS
from rocotorch.metrics import FAILURE, kernel_error, photo_psnr


def _first_window(y: np.ndarray, taps: int) -> np.ndarray:
    """The data around its peak, zero-padded: the start that the baselines' authors advise."""
    window = np.roll(y, TAPS // 2 - np.abs(y).argmax())[:TAPS]
    return np.pad(window / np.linalg.norm(window), (taps - TAPS) // 2)


def sporco(y: np.ndarray, taps: int, weight: float) -> np.ndarray:
    settings = {"MaxMainIter": 300, "CBPDN": {"rho": 50 * weight + 0.5}, "CCMOD": {"rho": 10.0}}
    options = ConvBPDNDictLearn.Options(settings, dmethod="cns")
    start = _first_window(y, taps)[:, None]
    solver = ConvBPDNDictLearn(start, y[:, None], weight, options, dmethod="cns", dimK=1, dimN=1)
    return solver.solve().ravel()


def alphacsc(y: np.ndarray, taps: int, weight: float) -> np.ndarray:
    """Its signal is non-negative, so it gets an atom for each sign, and the busier one counts."""
    start = _first_window(y, taps)
    solver = BatchCDL(
        2, taps, reg=weight, lmbd_max="fixed", n_iter=40, D_init=np.stack([start, -start])[:, None],
        rank1=False, solver_z="l-bfgs", verbose=0, random_state=0,
    )  # fmt: skip
    solver.raise_on_increase = False  # rounding trips that check
    with redirect_stdout(io.StringIO()):
        solver.fit(np.pad(y, taps, mode="wrap")[None, None])
    return solver.D_hat_[np.square(solver.z_hat_).sum((0, 2)).argmax(), 0]


def _scored(solve: Callable[[np.ndarray], np.ndarray], cells: list) -> tuple[np.ndarray, float]:
    runs = [timed(solve, cell.y) for cell in cells]
    errors = [kernel_error(k, cell.kernel, 1) for (k, _), cell in zip(runs, cells, strict=True)]
    return np.concatenate(errors), sum(seconds for _, seconds in runs) / np.size(errors)


def _each(peer: Callable[..., np.ndarray], taps: int, weight: float, ys: np.ndarray) -> np.ndarray:
    return np.stack([peer(y, taps, weight) for y in ys])


def synthetic(seed: int, count: int) -> None:
    def batch(length: int) -> rt.data.Problem:
        cells = [trials(length, theta, count, seed) for theta in THETAS]
        return rt.data.Problem(*map(np.concatenate, zip(*cells, strict=True)))

    def ours(method: str, ys: np.ndarray) -> np.ndarray:
        return rt.deconvolve(ys, TAPS, method=method, **EXACT).kernel

    solvers = {method: partial(ours, method) for method in ("roco", "paper", *BASELINE_METHODS)}
    tuning = [trials(n, theta, 1, seed + 1) for n in (200, 600) for theta in (0.05, 0.1, 0.15)]
    for solve in solvers.values():  # load every compiled kernel before the clock starts
        solve(trials(100, 0.2, 1, seed + 1, snr=40).y)
    for peer in (sporco, alphacsc):
        tried = [partial(_each, peer, *s) for s in itertools.product((10, 20), (0.01, 0.05, 0.2))]
        best = min(tried, key=lambda solve: np.log(_scored(solve, tuning)[0]).mean())
        solvers[f"{peer.__name__}, {best.args[1]} taps, λ = {best.args[2]}"] = best

    scores = {name: _scored(solve, list(map(batch, LENGTHS))) for name, solve in solvers.items()}
    rows = [
        (
            name,
            f"{np.mean(errors > FAILURE):.1%}",
            np.median(errors),
            1e3 * seconds,
            seconds / scores["roco"][1],
        )
        for name, (errors, seconds) in scores.items()
    ]
    headings = "", "failures", "median error", "ms a trial", "time over ours"
    table(f"The paper's grid, {count} trials a cell", headings, rows)


def photographs(data: Path) -> None:
    def blind_rl(y: np.ndarray, size: tuple[int, int], steps: int) -> np.ndarray:
        with torch.no_grad():
            model = BlindRL(kernel_size=size, max_iter=steps, use_fft=True)  # its faster setting
            return model(torch.from_numpy(y)[None, None])[0][0, 0].numpy()

    solvers = {"ours": lambda y, size: rt.deconvolve(y, size, preset="photo").signal}
    for steps in (5, 20, 100):
        solvers[f"BlindRL, {steps} iterations"] = partial(blind_rl, steps=steps)
    scores = []
    for y, sharp, kernel in real.captures(data):
        runs = [timed(solve, y, kernel.shape) for solve in solvers.values()]
        scores.append([(photo_psnr(image, sharp), seconds) for image, seconds in runs])
    rows = [(name, *means) for name, means in zip(solvers, np.mean(scores, axis=0), strict=True)]
    table("Photographs", ("", "mean dB", "seconds each"), rows)


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--trials", type=int, default=5)
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    sporco_fft.pyfftw_threads = 1
    with threadpool_limits(1):
        synthetic(arguments.seed, arguments.trials)
        photographs(arguments.data)
