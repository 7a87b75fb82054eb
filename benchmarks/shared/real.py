"""Loading the real data sets; docs/benchmarks.md lists their files and credits."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from torch import Tensor

import rocotorch as rt
from rocotorch import io
from rocotorch.core import crop
from rocotorch.train import Blur


def cells(data: Path) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """The 78 neurons: the data set's name, the times, the trace and the spike times."""
    with np.load(data / "calcium" / "cells.npz") as archive:
        names = sorted(key.removesuffix(".dff") for key in archive if key.endswith(".dff"))
        parts = "time", "dff", "spikes"
        return [
            (name.rpartition(".")[0], *(archive[f"{name}.{p}"].astype(float) for p in parts))
            for name in names
        ]


def levin_kernels(data: Path) -> list[np.ndarray]:
    return [np.load(data / "levin" / f"kernel{k}.npy") for k in range(1, 9)]


def captures(data: Path) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The 16 blurred photographs, each with its sharp one and its measured kernel."""

    def grey(name: str) -> np.ndarray:
        picture = io.read(data / "levin" / f"{name}.png")
        return (picture.values / picture.white).astype(np.float32)

    return [
        (grey(f"im{i}_kernel{k}"), grey(f"im{i}_sharp"), kernel)
        for i in (1, 2)
        for k, kernel in enumerate(levin_kernels(data), 1)
    ]


def crops(
    data: Path,
    side: int,
    extent: int,
    count: int,
    seed: int,
    split: str = "test",
    blur: Any = "motion",
    **camera: Any,
) -> list[Tensor]:
    """A batch of blurred crops of photographs, the sharp crops, and the kernels.

    `blur` and `camera` are the arguments of `Blur`. An extent of 1 is no blur.
    """
    paths = sorted((data / "photos" / "bsd" / split).glob("*.png"))
    rng, drawn = np.random.default_rng([seed, side, extent]), []
    usual = {"noise": 0.01 if extent > 1 else 0.003, "boundary": "open"}
    family = Blur(blur, (extent, extent), **usual | camera)
    for path in rng.permutation(paths)[np.arange(count) % len(paths)]:
        picture = torch.from_numpy(io.read(path).values / 255)[None]
        top, left = (rng.integers(n - side - extent + 2) for n in picture.shape[1:])
        patch = picture[:, top : top + side + extent - 1, left : left + side + extent - 1]
        blurred, kernel = family.of_larger(patch, rng)
        drawn.append((blurred, crop(patch, family.geometry), kernel))
    return [torch.stack(part).float() for part in zip(*drawn, strict=True)]


def lamplit(data: Path, count: int, seed: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Dimmed test photographs with small lamps: blurred, sharp, and the kernel.

    They are blurred in linear light and then clipped. Every other one has a camera's tone curve.
    """
    paths = sorted((data / "photos" / "bsd" / "test").glob("*.png"))
    rng, drawn = np.random.default_rng(seed), []
    for i, path in enumerate(rng.permutation(paths)[:count]):
        gamma, extent = (1, 2.2)[i % 2], int(rng.choice([15, 21, 31]))
        scene = (rng.uniform(0.1, 0.35) * io.read(path).values / 255) ** gamma
        lamps = np.zeros_like(scene)
        places = rng.choice(scene.size, rng.integers(10, 80))
        lamps.flat[places] = extent * np.exp(rng.uniform(np.log(0.3), np.log(6), len(places)))
        scene += gaussian_filter(lamps, rng.uniform(0.4, 1))
        kernel = rt.data.motion_kernel((extent, extent), rng)
        y, sharp = (
            light[extent:-extent, extent:-extent].clip(0, 1) ** (1 / gamma)
            for light in (fftconvolve(scene, kernel, "same"), scene)
        )
        drawn.append(((y + 0.005 * rng.standard_normal(y.shape)).clip(0, 1), sharp, kernel))
    return drawn


def lai(data: Path) -> list[tuple[str, np.ndarray, np.ndarray, int]]:
    """The 8 colour photographs at half size: name, blurred, sharp, and the kernel's window."""

    def halved(path: Path) -> np.ndarray:
        picture = Image.open(path).convert("RGB")
        half = picture.resize((picture.width // 2, picture.height // 2), Image.Resampling.LANCZOS)
        return np.asarray(half, np.float32) / 255

    folder, rows = data / "photos" / "lai", []
    for path in sorted((folder / "blurred").glob("*.png")):
        name, number = path.stem.split("_kernel_")
        window = {"01": 17, "02": 27, "03": 29}[number]
        rows.append((name, halved(path), halved(folder / "sharp" / f"{name}.png"), window))
    return rows


def night(data: Path) -> dict[str, np.ndarray]:
    """The 4 blurred night scenes, which have no truth."""
    paths = sorted((data / "photos" / "lai" / "night").iterdir())
    return {path.stem: io.read(path).values.astype(np.float32) / 255 for path in paths}


def arrhythmia(data: Path) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Six half-hour ECGs: the name, both leads, the beats, and which of those are ventricular."""
    with np.load(data / "ecg" / "arrhythmia.npz") as archive:
        names = sorted({key.partition(".")[0] for key in archive})
        records = [
            (n, *(archive[f"{n}.{p}"] for p in ("y", "beats", "ventricular"))) for n in names
        ]
    return [(n, (y if len(y) == 2 else y.T).astype(float), b, v > 0) for n, y, b, v in records]


def ecg_blocks(data: Path, rank: int = 0) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """The same for each record's two minutes with the most ventricular beats, or the next most."""
    blocks, size = [], 120 * 360
    for name, y, beats, ventricular in arrhythmia(data):
        counts = np.bincount(beats[ventricular] // size)[: y.shape[1] // size]
        first = size * np.argsort(-counts, kind="stable")[rank]
        inside = (beats >= first) & (beats < first + size)
        blocks.append(
            (name, y[:, first : first + size], beats[inside] - first, ventricular[inside])
        )
    return blocks


def kohler(data: Path) -> list[tuple[dict[str, str], np.ndarray, np.ndarray]]:
    """The 24 blurred colour photographs: the row of published scores, blurred, and sharp."""
    folder = data / "photos" / "kohler"

    def read(name: str) -> np.ndarray:
        return io.read(folder / name).values.astype(np.float32) / 255

    with (folder / "scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [
        (
            row,
            read("scene{scene}_shake{shake}.png".format(**row)),
            read(f"scene{row['scene']}_sharp.jpg"),
        )
        for row in rows
    ]
