"""The paper's synthetic problem, drawn afresh for training."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch.utils.data import Dataset

from rocotorch import data
from rocotorch.common import checks
from rocotorch.core.convolution import blur
from rocotorch.core.operators import Geometry, crop
from rocotorch.train.datamodules import SplitDataModule
from rocotorch.train.datasets import Sample, Seeded

# By the number of axes: the side, and the paper's range of densities or one that overlaps as much.
_DEFAULT_PROBLEMS = {1: (400, (0.025, 0.2)), 2: (32, (0.01, 0.06)), 3: (16, (0.004, 0.02))}
_EPOCH_SAMPLES = {"train": 4096, "val": 256, "test": 256}  # in an epoch
_WIDEST_SMOOTHING = 0.1  # fraction of the window; a real pulse has a few lobes in it


class SpikesDataModule(SplitDataModule):
    """Batches of `(y, x, h)`: Bernoulli-Gaussian spikes under a kernel of Gaussian taps, in noise.

    Args:
        kernel_size: Taps per axis, for 1, 2 or 3 axes.
        length: The side of the data. By default 400, or 32 in 2D and 16 in 3D.
        theta: The chance of a spike at each sample, or a range to draw it from. By default the
            paper's range in 1D, shared out among the kernels, and less in more dimensions.
        snr: In dB, or a range to draw it from; None for exact data.
        boundary: `"circular"`, or `"open"` for crops of longer data.
        smooth_share: The fraction of kernels that are smooth pulses, as those of real recordings
            are.
        n_kernels: Draw this many kernels and signals. y is then `(sensors, *space)`, x
            `(n_kernels, *space)` and h `(n_kernels, sensors, *kernel_size)`.
        sensors: With `n_kernels`, how many sensors record the signals.
        batch_size: Per process.
        num_workers: DataLoader workers.
        seed: Fixes the validation and test problems.

    Example:
        >>> module = SpikesDataModule(16, n_kernels=2, sensors=3)
        >>> [tuple(part.shape) for part in next(iter(module.val_dataloader()))]
        [(32, 3, 400), (32, 2, 400), (32, 2, 3, 16)]
    """

    def __init__(
        self,
        kernel_size: tuple[int, ...] | int = 10,
        length: int | None = None,
        theta: float | tuple[float, float] | None = None,
        snr: float | tuple[float, float] | None = (10, 40),
        boundary: str = "circular",
        smooth_share: float = 0,
        n_kernels: int | None = None,
        sensors: int = 1,
        batch_size: int = 32,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers, seed)
        self.geometry = Geometry(checks.kernel_size(kernel_size), boundary)
        usual_length, usual_theta = _DEFAULT_PROBLEMS[self.geometry.ndim]
        self.length = usual_length if length is None else length
        for name, count in (
            ("length", self.length),
            ("n_kernels", n_kernels),
            ("sensors", sensors),
        ):
            if count is not None:
                checks.count(name, count)
        if n_kernels is None and sensors > 1:
            raise ValueError("sensors needs n_kernels, which may be 1")
        checks.kernel_fits(self.geometry.kernel_size, [self.length] * self.geometry.ndim)
        self.theta = (
            np.divide(usual_theta, n_kernels or 1) if theta is None else _range("theta", theta)
        )
        if not 0 < self.theta[0] <= self.theta[1] <= 1 or not 0 <= smooth_share <= 1:
            raise ValueError("theta must be above 0, and neither it nor smooth_share above 1")
        self.snr = None if snr is None else _range("snr", snr)
        self.smooth_share, self.n_kernels, self.sensors = smooth_share, n_kernels, sensors

    def _dataset(self, split: str, seed: Sequence[int]) -> Dataset[Any]:
        return _Spikes(self, seed, split)


def _range(name: str, value: Any) -> np.ndarray:
    ends = np.array(value, float).ravel()
    if len(ends) not in (1, 2) or not np.isfinite(ends).all() or ends[0] > ends[-1]:
        raise ValueError(f"{name} is a number or a range (low, high), got {value!r}")
    return ends[[0, -1]]


class _Spikes(Seeded):
    def __init__(self, settings: SpikesDataModule, seed: Sequence[int], split: str) -> None:
        super().__init__(seed, split != "train", [settings.length], settings.geometry.ndim)
        self.geometry, self.count = settings.geometry, _EPOCH_SAMPLES[split]
        self.theta, self.snr, self.smooth_share = (
            settings.theta,
            settings.snr,
            settings.smooth_share,
        )
        self.n_kernels, self.sensors = settings.n_kernels, settings.sensors

    def __len__(self) -> int:
        return self.count

    def sample(self, index: int, rng: np.random.Generator, side: int) -> Sample:
        geometry, count, theta = self.geometry, self.n_kernels or 1, rng.uniform(*self.theta)
        h = rng.standard_normal((count, self.sensors, *geometry.kernel_size))
        if rng.random() < self.smooth_share:
            widths = rng.uniform(0.3, 1) * _WIDEST_SMOOTHING * np.array(geometry.kernel_size)
            h = ndimage.gaussian_filter(h, [0, 0, *widths], mode="constant")
            theta /= math.prod(1 + 2 * widths)  # smooth atoms can be told apart only when far apart
        h /= np.sqrt(np.square(h).sum(tuple(range(1, h.ndim)), keepdims=True))
        x = np.zeros((count, *geometry.grid([side] * self.ndim)))
        for row in x:
            row[...] = data.sparse_signal(row.shape, theta, rng)
            if not crop(row, geometry).any():  # then y would say nothing of this kernel
                row[tuple(n // 2 for n in row.shape)] = 1
        y = blur(torch.from_numpy(x)[:, None], torch.from_numpy(h), geometry).sum(0).numpy()
        y = y if self.snr is None else data.add_noise(y, rng.uniform(*self.snr), rng)
        parts = y, crop(x, geometry), h if self.n_kernels else h[0, 0]
        return tuple(torch.tensor(part, dtype=torch.float32) for part in parts)
