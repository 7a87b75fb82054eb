"""What the benchmarks share: arguments, timing, the paper's grid, and tables."""

import argparse
import logging
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import rocotorch as rt

TAPS = 10
LENGTHS = tuple(range(100, 900, 100))
THETAS = tuple(round(0.025 * i, 3) for i in range(1, 9))
EXACT = {"boundary": "circular", "noise": 0}


def parser(doc: str | None, data: bool = False) -> argparse.ArgumentParser:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    warnings.simplefilter("ignore", rt.ConvergenceWarning)
    warnings.simplefilter("ignore", rt.FitWarning)
    warnings.filterwarnings("ignore", r"\d+ samples were set aside")
    arguments = argparse.ArgumentParser(description=doc)
    arguments.add_argument("--seed", type=int, default=2026)
    arguments.add_argument("--output", type=Path, required=True, help=argparse.SUPPRESS)
    if data:
        arguments.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
    return arguments


def timed(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(*args, **kwargs), time.perf_counter() - began


def side_by_side(*works: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The median seconds of each, taken in turns after a warm-up so that all meet the same load."""
    turns = [[timed(work)[1] for work in works] for _ in range(rounds + 1)]
    return list(np.median(turns[1:], axis=0))


def in_fresh_process(work: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def peak_gigabytes() -> float:
    """Of this process. It needs Linux."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def trials(
    length: int, theta: float, count: int, seed: int, taps: int = TAPS, **options: Any
) -> rt.data.Problem:
    """A stack of the paper's trials. One with x = 0 says nothing of h, so it is drawn again."""
    rng, drawn = np.random.default_rng([seed, length, round(1000 * theta)]), []
    while len(drawn) < count:
        problem = rt.data.synthetic(length, taps, theta, seed=rng, **options)
        drawn += [problem] * bool(problem.signal.any())
    return rt.data.Problem(*map(np.stack, zip(*drawn, strict=True)))


def blurred_digits(digits: np.ndarray, seed: int) -> rt.data.Problem:
    rng = np.random.default_rng(seed)
    drawn = [rt.data.paper_blur(digit, rng) for digit in digits]
    return rt.data.Problem(*map(np.stack, zip(*drawn, strict=True)))


def table(title: str, headings: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Print a Markdown table, and return it."""
    names = list(headings)
    cells = [
        [f"{c:.4g}" if isinstance(c, (float, np.floating)) else str(c) for c in r] for r in rows
    ]
    lines = [f"| {' | '.join(row)} |" for row in (names, ["---"] * len(names), *cells)]
    text = "\n".join([f"\n{title}\n", *lines])
    print(text, flush=True)
    return text
