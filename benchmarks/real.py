"""Loading the real data sets; docs/benchmarks.md lists their files and credits."""

from pathlib import Path

import numpy as np

from rocotorch import io

CELLS = ("gcamp6f", "gcamp6s", "ogb1")


def cell(data: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The times, the trace, the spike times, and the taps in two seconds."""
    times, trace = np.loadtxt(data / "calcium" / f"{name}.csv", delimiter=",", skiprows=1).T
    spikes = np.loadtxt(data / "calcium" / f"{name}_spikes.csv", skiprows=1)
    return times, trace, spikes, round(2 / np.median(np.diff(times)))


def levin_kernels(data: Path) -> list[np.ndarray]:
    return [np.load(data / "levin" / f"kernel{k}.npy") for k in range(1, 9)]


def captures(data: Path) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The 16 shaken photographs, each with its sharp one and its measured kernel."""

    def grey(name: str) -> np.ndarray:
        picture = io.read(data / "levin" / f"{name}.png")
        return (picture.values / picture.white).astype(np.float32)

    return [
        (grey(f"im{i}_kernel{k}"), grey(f"im{i}_sharp"), kernel)
        for i in (1, 2)
        for k, kernel in enumerate(levin_kernels(data), 1)
    ]
