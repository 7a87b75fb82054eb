"""Recognising a photograph under the sparse prior, before a search spends minutes on it."""

import numpy as np

from rocotorch.noise.sparsity import is_dense
from rocotorch.results.status import Status
from rocotorch.solver.kernels import impulse
from rocotorch.solver.solution import Solution, Task

LEAST_SIDE = 96  # pixels; a smaller picture is searched within seconds anyway


def applies(task: Task) -> bool:
    """Whether this problem is a large photograph, which no sparse search could solve."""
    options = task.options
    plain = not options.baseline and options.noise != 0 and options.starts is None
    large = options.geometry.ndim == 2 and min(task.y.shape[1:]) >= LEAST_SIDE
    flat = min(options.kernel_size) == 1  # a blur along one axis
    large = large and not flat and not np.isnan(task.y[0]).all()
    return plain and large and is_dense(task.y, options.kernel_size[-1])


def solve(task: Task) -> Solution:
    """Return the data unchanged, with a status whose cure is `preset="photo"`."""
    y, kernel = np.nan_to_num(task.y), impulse(task.options.geometry)
    return Solution(y, kernel, y, np.zeros(()), 0.0, 0, True, Status.NOT_SPARSE, held_kernel=True)
