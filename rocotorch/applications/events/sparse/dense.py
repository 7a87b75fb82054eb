"""Recognising a photograph under the sparse prior, before a search spends minutes on it."""

import numpy as np

from rocotorch.noise.sampling import middle
from rocotorch.results.status import Status
from rocotorch.solver.kernels import impulse
from rocotorch.solver.solution import Solution, Task

LEAST_SIDE = 96  # pixels; a smaller picture is searched within seconds anyway
_REACH = 8  # pixels, at least, at which to compare
_ALIKE = 0.3  # the correlation beyond a kernel's reach; independent events have none
_EMPTY = 0.6  # of the samples near the median: such a background leaves room for sparse events


def is_dense(y: np.ndarray, reach: int = _REACH) -> bool:
    """Whether `(C, *space)` pictures have shading all over, as photographs do."""
    centre = middle(y[0], 2048, y.ndim - 1)
    values = np.nan_to_num(centre.astype(np.float64) - np.nanmean(centre))
    values /= np.abs(values).max() or 1
    lag = min(max(reach, _REACH), values.shape[-1] // 8)
    alike = np.mean(values[..., lag:] * values[..., : -lag or None]) > _ALIKE * values.var()
    return bool(alike and np.mean(np.abs(values - np.median(values)) < values.std() / 4) < _EMPTY)


def applies(task: Task) -> bool:
    """Whether this problem is a large photograph, which no sparse search could solve."""
    options = task.options
    plain = not options.baseline and options.noise != 0 and options.starts is None
    large = options.geometry.ndim == 2 and min(task.y.shape[1:]) >= LEAST_SIDE
    flat = min(options.kernel_size) == 1  # a blur along one axis
    large = large and not flat and not np.isnan(task.y[0]).all()
    return plain and large and is_dense(task.y, options.kernel_size[-1])


def solve(task: Task) -> Solution:
    """Return the data unchanged, with a verdict whose cure is `preset="photo"`."""
    y, kernel = np.nan_to_num(task.y), impulse(task.options.geometry)
    return Solution(y, kernel, y, np.zeros(()), 0.0, 0, True, Status.NOT_SPARSE, held_kernel=True)
