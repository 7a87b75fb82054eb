"""What people wait for: starting up, reading a large table, and photographs against a08c29d.

Every case is a fresh process on one thread, timed by the processor time that it uses.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import real
from common import parser, released, table
from scale import photograph

TIMED = """
import time, warnings, numpy as np, torch, rocotorch as rt
warnings.simplefilter("ignore")
whole = np.load("{file}")
for y in (whole[:96, :96] if whole.ndim == 3 else whole[:1], whole):  # the first warms up
    began = time.process_time()
    {work}
print(time.process_time() - began)
"""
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


def photographs(folder: Path, data: Path, seed: int) -> None:
    np.save(folder / "large.npy", photograph(3_000_000, np.random.default_rng(seed))[0])
    grey = real.crops(data, 224, 15, 8, seed)[0]
    np.save(folder / "batch.npy", grey[:, None] * np.float32([1, 0.9, 0.8])[:, None, None])
    large = 'rt.deconvolve(y, (31, 31), preset="photo", channel_axis=-1)'
    batch = 'rt.deconvolve(y, (15, 15), preset="photo", channel_axis=1)'
    layer = 'rt.Deconvolve((15, 15), preset="photo")(torch.tensor(y).requires_grad_())'
    layer += ".sum().backward()"
    earlier, rows = released(folder / "released"), []
    for name, file, *works in (
        ("3 megapixels, 31×31", "large.npy", large, large),
        ("batch of 8, with our backward pass", "batch.npy", layer, batch),
    ):
        scripts = [TIMED.format(file=folder / file, work=work) for work in works]
        pairs = list(zip(scripts, (folder, earlier), strict=True))
        turns = [[float(run("-c", s, folder=place)[1]) for s, place in pairs] for _ in range(3)]
        ours, theirs = np.median(turns, 0)
        rows.append((name, ours, theirs, theirs / ours))
    table("Colour photographs", ("", "seconds", "a08c29d's", "times faster"), rows)


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        starting(Path(scratch))
        large_table(Path(scratch), np.random.default_rng(arguments.seed))
        photographs(Path(scratch), arguments.data, arguments.seed)
