"""Sharing many small problems among forked processes, as a DataLoader does.

A small solve spends half its time in Python, where threads would only take turns.
"""

import mmap
import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any

import numpy as np
import torch

from rocotorch.solver.workers import WorkerPool, shrinking_runs

_inherited: Any = None  # in a child: the function, which is never pickled, and its pool


def can_fork() -> bool:
    """Only where it is safe: on Linux, with no other Python thread that might hold a lock."""
    alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and alone


def solve_all(
    solve: Callable[[int, WorkerPool], Any], items: Sequence[int], pool: WorkerPool
) -> Iterator[tuple[int, Any]]:
    """Each item with its answer, in any order."""
    stop = np.frombuffer(mmap.mmap(-1, 1), np.uint8)  # shared with the children
    context, work = multiprocessing.get_context("fork"), (solve, WorkerPool(stop=stop))
    with ProcessPoolExecutor(pool.threads, context, _start, (work,)) as executor:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # about idle BLAS threads
                runs = shrinking_runs(len(items), pool.threads, longest=len(items) // 20 + 8)
                futures = [executor.submit(_solve_run, items[run]) for run in runs]
            for future in as_completed(futures):
                yield from future.result()
                pool.advance(len(future.result()) / len(items))
        finally:
            stop[0] = 1


def _start(work: Any) -> None:
    global _inherited
    _inherited = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent raises the stop flag instead
    torch.set_num_threads(1)


def _solve_run(items: Sequence[int]) -> list[tuple[int, Any]]:
    solve, pool = _inherited
    pool.check()
    return [(item, solve(item, pool)) for item in items]
