"""Threads, interruption, progress and the memory check."""

import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from tqdm import tqdm

Item = TypeVar("Item")
Answer = TypeVar("Answer")
_BAR = "deconvolving {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_AHEAD = 3  # items for each thread, so that a slow one does not hold up the rest
_TORCH_THREADS = threading.Lock()


class Stopped(Exception):
    """Unwinds a worker thread after Ctrl-C."""


@dataclass(frozen=True)
class WorkerPool:
    """The threads that a piece of work may use, its progress report, and its stop flag."""

    threads: int = 1
    advance: Callable[[float], object] = lambda _: None  # reports a fraction of this work done
    stop: np.ndarray = field(default_factory=lambda: np.zeros(1, np.uint8))  # the kernels poll it
    uses_torch: bool = False  # which would start threads of its own, even for a small matrix

    def part(self, fraction: float) -> "WorkerPool":
        """The same pool, for a step that is `fraction` of the work."""
        return replace(self, advance=lambda done: self.advance(done * fraction))

    def among(self, count: int) -> "WorkerPool":
        """The pool for one of `count` pieces of work that run at once and share the threads."""
        return replace(self, threads=max(self.threads // count, 1))

    def check(self) -> None:
        """Raise `Stopped` if the user has pressed Ctrl-C."""
        if self.stop[0]:
            raise Stopped

    def map(
        self, work: Callable[[Item], Answer], items: Iterable[Item]
    ) -> Generator[Answer, None, None]:
        """Do the work on the threads, and yield the answers in order.

        Items are read only as they are needed, so the caller may stop early.
        """
        threads, ahead = self.threads, self.threads
        if isinstance(items, Collection):
            threads, ahead = min(threads, len(items)), _AHEAD * threads
        if threads <= 1:
            yield from map(work, items)
            return
        waiting = iter(items)
        with self._executor(threads) as executor:
            running = deque(executor.submit(work, i) for i in itertools.islice(waiting, ahead))
            while running:
                yield running.popleft().result()
                running.extend(executor.submit(work, item) for item in itertools.islice(waiting, 1))

    def solve_all(
        self, solve: Callable[[Item, "WorkerPool"], object], items: Collection[Item]
    ) -> None:
        """Call `solve` on every item, in threads. The calling thread stays free for Ctrl-C."""
        if not len(items):
            return
        each = self.part(1 / len(items)).among(len(items))

        def run(item: Item) -> None:
            reported = [0.0]

            def advance(fraction: float) -> None:
                each.advance(fraction)
                reported[0] += fraction

            solve(item, replace(each, advance=advance))
            each.advance(max(1 - reported[0], 0))  # work often ends ahead of its plan

        def drain() -> None:
            while not self.stop[0]:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                run(item)

        # A future for each item would wake this thread each time, and take a core from the work.
        waiting, threads = deque(items), min(self.threads, len(items))
        executor = self._executor(threads)
        try:
            for worker in as_completed([executor.submit(drain) for _ in range(threads)]):
                worker.result()
        except BaseException:
            self.stop[0] = 1
            raise
        finally:
            executor.shutdown(wait=not self.stop[0])

    def _executor(self, threads: int) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(
            threads, initializer=_keep_torch_serial if self.uses_torch else None
        )


def _keep_torch_serial() -> None:
    """Limit PyTorch to one thread in this worker, as competing teams of threads are slow."""
    with _TORCH_THREADS:
        if (default := torch.get_num_threads()) > 1:
            torch.set_num_threads(1)
            # That also changed the default for all new threads, which any other thread can restore.
            restorer = threading.Thread(target=torch.set_num_threads, args=(default,))
            restorer.start()
            restorer.join()


def shrinking_runs(count: int, threads: int) -> list[slice]:
    """Split `count` items into slices that get shorter, so that threads finish together."""
    ends = [0]
    while ends[-1] < count:
        ends.append(ends[-1] + math.ceil((count - ends[-1]) / (2 * threads - 1)))
    return [slice(*pair) for pair in itertools.pairwise(ends)]


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], object]]:
    """Yield a function that takes fractions of the work done. The bar appears after a second."""
    if not shown:
        yield lambda fraction: None
        return
    with tqdm(total=1, bar_format=_BAR, delay=1, leave=False, miniters=0) as bar:
        yield lambda fraction: bar.update(min(fraction, max(0.999 - bar.n, 0)))


def memory_limit() -> float:
    """The bytes of memory that this machine or its container has; infinite where unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def affordable_threads(run_bytes: int, threads: int, way_out: str) -> int:
    """How many of the threads can each hold a run of this size. If none can, it raises."""
    if run_bytes < 2**26:
        return threads
    usable = 0.8 * memory_limit()
    if run_bytes > usable:
        raise MemoryError(
            f"the lifted matrices (samples × taps) need {run_bytes / 1e9:,.1f} GB, and "
            f"{usable / 1e9:,.1f} GB of memory is usable; {way_out}"
        )
    return int(min(threads, usable / run_bytes))
