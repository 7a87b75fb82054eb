"""Threads, workers, interruption and installation."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from examples import shaken
from torch.utils.data import DataLoader

import rocotorch as rt
from rocotorch.cpu.jit import jit
from rocotorch.solver import processes

DATA = [rt.data.synthetic(200, 6, snr=30, seed=seed).y for seed in range(4)]


def solve(y):
    return rt.deconvolve(y, 6, boundary="circular").kernel


def test_python_threads_and_dataloader_workers_agree_with_a_plain_call():
    expected = [solve(y) for y in DATA]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, DATA)), expected)
    loader = DataLoader(DATA, batch_size=None, collate_fn=solve, num_workers=2, timeout=120)
    np.testing.assert_array_equal(list(loader), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_import_is_light_and_ctrl_c_stops_a_solve():
    script = """
import signal, sys, rocotorch as rt
signal.signal(signal.SIGINT, signal.default_int_handler)
y = rt.data.synthetic(seed=0).y
rt.deconvolve(y, 10, tol=0)
print([m for m in ("lightning", "torchvision", "matplotlib") if m in sys.modules], flush=True)
rt.deconvolve([y, y, y], 10, tol=0, max_iter=10**12)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert process.stdout.readline() == "[]\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_kernels_compile_where_no_cache_folder_is_writable(monkeypatch):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    doubled = jit(lambda value: 2 * value)
    assert doubled(4) == 8 and doubled.stats.cache_path is None


def test_kernels_compile_when_the_disk_is_full(monkeypatch):
    def full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", full)
    assert jit(lambda value: 3 * value)(4) == 12


def in_new_process(script):
    """Under pytest there may be other threads, and then nothing forks."""
    prelude = """
import os, signal, time, warnings, numpy as np, torch, rocotorch as rt
from rocotorch.solver import processes
warnings.simplefilter("ignore")
y = np.stack([rt.data.synthetic(200, 6, snr=30, seed=seed).y for seed in range(24)])
def solve(threads, **options):
    torch.set_num_threads(threads)
    r = rt.deconvolve(y, 6, boundary="circular", **options)
    return r.signal.tolist(), r.kernel.tolist(), list(r.status)
def has_ended(pid):
    return not os.path.exists(f"/proc/{pid}") or ") Z " in open(f"/proc/{pid}/stat").read()
expected = solve(1)
"""
    done = subprocess.run(
        [sys.executable, "-c", prelude + script], capture_output=True, text=True, timeout=240
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_worker_processes_change_no_answer_whatever_becomes_of_them():
    in_new_process("""
torch.set_num_threads(2)
torch.rand(500, 500).exp()  # OpenMP's threads are running when we fork
reader, writer = os.pipe()
assert solve(2) == expected
(first,) = processes._idle
os.close(writer)
assert os.read(reader, 1) == b""  # the worker does not hold our files open
processes._LONGEST_RUN = 10
assert solve(2) == expected and processes._idle == [first]

os.kill(first.pid, signal.SIGSTOP)
processes._PATIENCE = 0.2
assert solve(2) == expected and has_ended(first.pid)

processes._PATIENCE, processes._IDLE = 60, 0.5
assert solve(3) == expected and len(processes._idle) == 2
while not all(has_ended(worker.pid) for worker in processes._idle):
    time.sleep(0.1)
processes._IDLE = 60
assert solve(2) == expected

(last,) = processes._idle
signal.signal(signal.SIGALRM, signal.default_int_handler)  # as Ctrl-C does
signal.alarm(1)
try:
    solve(2, tol=0, max_iter=10**12)
except KeyboardInterrupt:
    while not has_ended(last.pid):
        time.sleep(0.1)
assert solve(2) == expected
""")


def test_nothing_forks_beside_a_busy_thread():
    with ThreadPoolExecutor(1) as pool:
        assert not pool.submit(processes.would_help, 100, 200, 2).result()
        assert not processes.would_help(100, 200, 2)


def test_a_photograph_leaves_the_number_of_threads_as_it_was():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        y, _, h = shaken(48, 5)
        rt.deconvolve(y, kernel=h, preset="photo")
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
