"""What people wait for: starting up, and reading a large table.

A fresh process has one thread, and is timed by the processor time that it uses.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.shared.common import parser, side_by_side, table
from rocotorch.io import read

PEAK = "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def run(*words: str, folder: Path, **settings: str) -> tuple[float, str]:
    """The processor's seconds, and the last word printed."""
    before, environment = os.times(), os.environ | {"OMP_NUM_THREADS": "1", **settings}
    done = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return sum(os.times()[2:4]) - sum(before[2:4]), ["", *done.stdout.split()][-1]


def starting(folder: Path) -> None:
    torch = np.median([run("-c", "import torch", folder=folder)[0] for _ in range(3)])
    solve = "import rocotorch as rt; rt.deconvolve(rt.data.synthetic(snr=20, seed=0).y, 10)"
    times = {
        "rocotorch --help": run("-m", "rocotorch", "--help", folder=folder)[0],
        "the first noisy solve": run("-c", solve, folder=folder, NUMBA_CACHE_DIR=str(folder))[0],
        "the next one": run("-c", solve, folder=folder, NUMBA_CACHE_DIR=str(folder))[0],
    }
    table(
        "Starting",
        ("", "seconds", "over import torch"),
        [(k, t, t / torch) for k, t in times.items()],
    )


def large_table(folder: Path, rng: np.random.Generator) -> None:
    columns = {
        "time": np.arange(2_000_000) / 1000,
        "a": rng.normal(size=2_000_000),
        "b": rng.normal(size=2_000_000),
    }
    pd.DataFrame(columns).to_csv(folder / "a.csv", index=False)
    readers = {
        "ours": "from rocotorch.io import read; read('a.csv')",
        "pandas": "import pandas; pandas.read_csv('a.csv')",
    }
    runs = {name: run("-c", code + PEAK, folder=folder) for name, code in readers.items()}
    rows = [(name, seconds, int(peak) * 1024 / 1e9) for name, (seconds, peak) in runs.items()]
    table(
        f"A table of {(folder / 'a.csv').stat().st_size / 1e6:.0f} MB", ("", "seconds", "GB"), rows
    )


def wide_table(folder: Path, rng: np.random.Generator) -> None:
    """Without the start of the process, which would hide the difference."""
    pd.DataFrame(rng.normal(size=(300_000, 8)), columns=[*"abcdefgh"]).to_csv(
        path := folder / "b.csv", index=False
    )
    ours, theirs = side_by_side(lambda: read(path), lambda: pd.read_csv(path), rounds=3)
    table("300,000 rows by 8", ("seconds", "over pandas"), [(ours, ours / theirs)])


if __name__ == "__main__":
    generator = np.random.default_rng(parser(__doc__).parse_args().seed)
    with tempfile.TemporaryDirectory() as scratch:
        starting(Path(scratch))
        large_table(Path(scratch), generator)
        wide_table(Path(scratch), generator)
