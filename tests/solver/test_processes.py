"""Threads, workers, interruption and installation."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from examples import shaken
from torch.utils.data import DataLoader

import rocotorch as rt
from rocotorch.cpu import jit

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


@pytest.mark.parametrize("error", [PermissionError, OSError("No space left on device")])
def test_kernels_compile_where_no_cache_can_be_written(error, monkeypatch):
    def refuse(**_):
        raise error

    monkeypatch.setattr(jit.tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(jit, "cache_folder", jit.cache_folder.__wrapped__)
    doubled = jit.jit(lambda value: 2 * value)
    assert doubled(4) == 8 and doubled.stats.cache_path is None


def test_the_cache_lies_outside_the_package_and_numba_is_left_as_it_was():
    before = numba.config.CACHE_DIR
    assert jit.jit(lambda value: 3 * value)(4) == 12 and before == numba.config.CACHE_DIR
    assert not jit.cache_folder().is_relative_to(Path(rt.__file__).parent)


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
