"""Sharing many small problems with worker processes, which are forked as a DataLoader's are.

A small solve spends much of its time in Python, where threads could only take turns. Forking costs
as much as ten such solves, so a worker waits a while for the next call. Every process is sent the
same jobs, and marks those that it takes in shared memory, so none waits for another to hand them
out. Nothing depends on a worker: what it fails to answer is solved here.
"""

import gc
import mmap
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import NoReturn

import torch

from rocotorch.cpu.jit import announce_compilation
from rocotorch.solver.solution import Solution
from rocotorch.solver.workers import WorkerPool

Job = Callable[..., Solution]  # it takes `pool`, and can be pickled

_PROBLEMS_PER_PROCESS = 8  # with fewer, the messages cost what the process saves
_LARGEST = 2**15  # samples; a larger problem is mostly in kernels, which threads can share
_LONGEST_RUN = 256  # problems in a message; it bounds the memory for their copies
_IDLE = 20  # seconds, after which a worker exits and lets go of its copy of our memory
_PATIENCE = 60  # seconds for a run's last answer, which may include compiling


class _Worker:
    """One forked process, and the pipe to it."""

    def __init__(self, taken: mmap.mmap) -> None:
        self.taken = taken
        self.pipe, theirs = multiprocessing.Pipe()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about the idle BLAS threads
            self.pid = os.fork()
        if self.pid == 0:
            _serve(theirs, taken)
        theirs.close()

    def is_ready(self) -> bool:
        """An idle pipe has something to read only if the worker has exited."""
        if not self.pipe.closed and self.pipe.poll():
            self.dismiss()
        return not self.pipe.closed

    def answers(self, jobs: list[Job], pool: WorkerPool) -> list[tuple[int, Solution]]:
        """There are none if the worker is gone, stuck or has met an error, or after Ctrl-C."""
        deadline = time.monotonic() + _PATIENCE
        with suppress(EOFError, OSError):
            self.pipe.send(jobs)
            while time.monotonic() < deadline and not pool.stop[0]:
                if self.pipe.poll(0.1):
                    return self.pipe.recv()
                if not self.taken[len(jobs) - 1]:
                    deadline = time.monotonic() + _PATIENCE
        self.dismiss()
        return []

    def dismiss(self) -> None:
        if self.pipe.closed:
            return
        self.pipe.close()
        with suppress(ChildProcessError):  # the program may have reaped it
            if os.waitpid(self.pid, os.WNOHANG)[0] == 0:
                os.kill(self.pid, signal.SIGKILL)
                os.waitpid(self.pid, 0)


def _untaken(jobs: list[Job], taken: mmap.mmap, pool: WorkerPool) -> Iterator[tuple[int, Solution]]:
    """Take jobs in turn. There is no lock: if two processes take one, both get the same answer."""
    for i, job in enumerate(jobs):
        if not taken[i]:
            taken[i] = 1
            yield i, job(pool=pool)


def _serve(pipe: Connection, taken: mmap.mmap) -> NoReturn:
    """A worker's whole life. It ends with the pipe, so it cannot outlive its parent for long."""
    try:
        gc.freeze()  # the parent's garbage may have finalisers, which must not run twice
        os.closerange(3, pipe.fileno())  # nor may we hold its files, locks and sockets open
        os.closerange(pipe.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
        for number in signal.valid_signals():
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
        announce_compilation(False)
        while pipe.poll(_IDLE):
            pipe.send(list(_untaken(pipe.recv(), taken, WorkerPool())))
    finally:
        os._exit(0)


_idle: list[_Worker] = []
if sys.platform == "linux":
    os.register_at_fork(after_in_child=_idle.clear)


def would_help(problems: int, samples: int, threads: int) -> bool:
    """Whether the batch suits processes, and forking is safe."""
    busy = [thread for thread in threading.enumerate() if not thread.daemon]
    alone = busy == [threading.current_thread()] and multiprocessing.parent_process() is None
    suits = threads > 1 and problems >= 2 * _PROBLEMS_PER_PROCESS and samples <= _LARGEST
    return suits and alone and sys.platform == "linux"


def solve_all(
    job: Callable[[int], Job],
    keep: Callable[[int, Solution], None],
    problems: Sequence[int],
    pool: WorkerPool,
) -> None:
    """Do each problem's `job` in this process or a worker, and `keep` its answer."""
    wanted, total = min(pool.threads, len(problems) // _PROBLEMS_PER_PROCESS) - 1, len(problems)
    _idle[:] = [worker for worker in _idle if worker.is_ready()]
    if len(_idle) < wanted:
        # One problem first, so that the workers inherit compiled kernels.
        alone = replace(pool.part(1 / total), threads=1)
        alone.solve_all(lambda i, pool: keep(i, job(i)(pool=pool)), problems[:1])
        problems = problems[1:]
        with suppress(OSError):  # no memory or no process to spare
            taken = _idle[0].taken if _idle else mmap.mmap(-1, _LONGEST_RUN)
            while len(_idle) < wanted:
                _idle.append(_Worker(taken))
    hired, _idle[:] = _idle[:wanted], _idle[wanted:]
    for start in range(0, len(problems), _LONGEST_RUN):
        run = problems[start : start + _LONGEST_RUN]
        _share(job, keep, run, hired, pool.part(len(run) / total))
    _idle.extend(hired)


def _share(
    job: Callable[[int], Job],
    keep: Callable[[int, Solution], None],
    run: Sequence[int],
    workers: list[_Worker],
    pool: WorkerPool,
) -> None:
    """Solve one run of problems with these workers, and then whatever they left unanswered."""
    jobs, left = [job(i) for i in run], set(range(len(run)))

    def settle(place: int, answer: Solution) -> None:
        keep(run[place], answer)
        pool.advance((place in left) / len(run))
        left.discard(place)

    def take(worker: _Worker | None, here: WorkerPool) -> None:  # None is this process
        for pair in worker.answers(jobs, here) if worker else _untaken(jobs, taken, here):
            settle(*pair)

    if workers:
        taken = workers[0].taken
        taken[:] = bytes(len(taken))
        replace(pool.part(0), threads=len(workers) + 1).solve_all(take, [*workers, None])
    pool.part(0).solve_all(lambda place, here: settle(place, jobs[place](pool=here)), sorted(left))
