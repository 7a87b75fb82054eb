"""Threads, interruption, progress and the memory check."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from tqdm import tqdm

Item = TypeVar("Item")
Answer = TypeVar("Answer")
_BAR = "deconvolving {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Stopped(Exception):
    """Unwinds a worker thread after Ctrl-C."""


@dataclass(frozen=True)
class WorkerPool:
    """What one piece of work may use."""

    threads: int = 1
    advance: Callable[[float], object] = lambda share: None  # reports a share of this work done
    stop: np.ndarray = field(default_factory=lambda: np.zeros(1, np.uint8))  # the kernels poll it

    def part(self, share: float) -> "WorkerPool":
        """The same pool, for a step that is `share` of the work."""
        return replace(self, advance=lambda done: self.advance(done * share))

    def check(self) -> None:
        if self.stop[0]:
            raise Stopped

    def map(
        self, work: Callable[[Item], Answer], items: Iterable[Item]
    ) -> Generator[Answer, None, None]:
        """Answers in order, at most one item per thread ahead of the caller, who may stop early."""
        if self.threads == 1:
            yield from map(work, items)
            return
        waiting = iter(items)
        with ThreadPoolExecutor(self.threads) as executor:
            running = deque(
                executor.submit(work, i) for i in itertools.islice(waiting, self.threads)
            )
            while running:
                yield running.popleft().result()
                running.extend(executor.submit(work, item) for item in itertools.islice(waiting, 1))

    def solve_all(
        self, solve: Callable[[Item, "WorkerPool"], object], items: Collection[Item]
    ) -> None:
        """Share the threads among the items, keeping the calling thread free for Ctrl-C."""
        if not len(items):
            return
        each = replace(self.part(1 / len(items)), threads=max(self.threads // len(items), 1))

        def run(item: Item) -> None:
            reported = [0.0]

            def advance(share: float) -> None:
                each.advance(share)
                reported[0] += share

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
        executor = ThreadPoolExecutor(threads)
        try:
            for worker in as_completed([executor.submit(drain) for _ in range(threads)]):
                worker.result()
        except BaseException:
            self.stop[0] = 1
            raise
        finally:
            executor.shutdown(wait=False)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], object]]:
    """Yield a function that takes shares of the work done. The bar appears after a second."""
    if not shown:
        yield lambda share: None
        return
    with tqdm(total=1, bar_format=_BAR, delay=1, leave=False, miniters=0) as bar:
        yield lambda share: bar.update(min(share, max(0.999 - bar.n, 0)))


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
    """How many runs of this size fit in memory at once. None is an error."""
    if run_bytes < 2**26:
        return threads
    usable = 0.8 * memory_limit()
    if run_bytes > usable:
        raise MemoryError(
            f"the lifted matrices (samples × taps) need {run_bytes / 1e9:,.1f} GB, and "
            f"{usable / 1e9:,.1f} GB of memory is usable; {way_out}"
        )
    return int(min(threads, usable / run_bytes))
