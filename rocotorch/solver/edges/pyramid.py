"""Estimating a non-negative kernel from an image's edges, coarse to fine.

ROCO runs on the gradients while the kernel is small. At every scale a factored refinement then
alternates between the image's salient edges and the kernel that blurs them into the data.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from rocotorch.operators import Geometry
from rocotorch.solver import tiling
from rocotorch.solver.edges.canvas import Canvas, gradients
from rocotorch.solver.edges.refine import by_edges, refitted
from rocotorch.solver.edges.restore import restore
from rocotorch.solver.options import Options
from rocotorch.solver.sparse.problem import Problem
from rocotorch.solver.sparse.shifts import profiles
from rocotorch.solver.sparse.starts import impulse
from rocotorch.solver.workers import WorkerPool

REGIONS = 3
_REGION = 2**16  # samples, at least
_ZOOM = 2**0.5
_COARSEST_KERNEL = 4.5
_ROOM = 1.3  # a wider window while searching, so that a lopsided kernel is not cut
_MOST_LIFTED_TAPS = 49
_EDGE_COST = 0.15  # of one edge pixel, in squared heights of a strong slope
_FINEST_MIRRORED = 0.6
_THINNING_ROUNDS, _THINNING_WEIGHT = 4, 1e-3


def estimate(
    y: Tensor, noise: float, options: Options, pool: WorkerPool, initial: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """The kernel of `(C, *space)` data of unit contrast, and the share of it that was cut off."""
    scales = [1.0]
    while initial is None and max(options.kernel_size) * scales[0] > _COARSEST_KERNEL:
        scales.insert(0, scales[0] / _ZOOM)
    kernel = np.ones([1] * (y.ndim - 1)) if initial is None else initial
    for scale in scales:
        small = _shrunk(y, [max(round(n * scale), 1) for n in y.shape[1:]])
        sizes = tuple(
            min(math.ceil(k * scale * _ROOM) | 1, n) if k > 1 else 1
            for k, n in zip(options.kernel_size, small.shape[1:], strict=True)
        )
        geometry, region = Geometry(sizes, options.boundary), region_shape(small.shape[1:], sizes)
        if small.numel() > REGIONS * math.prod(region):
            blocks = tiling.excerpt(small.numpy(), region, REGIONS * math.prod(region), _edginess)
            small, geometry = torch.from_numpy(blocks).to(y), Geometry(sizes, "open")
        kernel = _enlarged(kernel, geometry, 1 if scale == scales[0] else _ZOOM)
        differences = gradients(small, geometry)
        if geometry.taps <= _MOST_LIFTED_TAPS and initial is None:
            kernel = _by_roco(differences, kernel, geometry, options.rho, pool)
        image, slopes = Canvas(small, geometry), Canvas(differences, geometry)
        cost = _EDGE_COST * _strong_slope(slopes) ** 2 + 4 * (noise * scale) ** 2
        # The mirrored kernel has the same power spectrum, and coarse scales can mistake the two.
        starts = [kernel, np.flip(kernel).copy()] if scale < _FINEST_MIRRORED else [kernel]
        fits = [by_edges(image, slopes, start, cost, pool) for start in starts]
        kernel = min(fits, key=lambda fit: fit[1])[0]
        pool.advance(0.4 * scale**geometry.ndim)

    # Real edges are a little soft, and the steps fitted above leave that softness in the kernel.
    for _ in range(_THINNING_ROUNDS):
        sharp = restore(image, torch.tensor(kernel).to(y), _THINNING_WEIGHT + noise**1.4, 6, pool)
        kernel = refitted(slopes, image.differences * sharp, kernel, ridge=0)
    return _cropped(kernel, options.kernel_size)


def region_shape(space: Sequence[int], kernel_size: Sequence[int]) -> tuple[int, ...]:
    least = round(_REGION ** (1 / len(space)))
    return tuple(min(n, max(least, 5 * k)) for n, k in zip(space, kernel_size, strict=True))


def _edginess(block: np.ndarray) -> float:
    """High where there are strong edges across every axis."""
    coarse = block[(slice(None, None, 4),) * block.ndim]
    return min(float(np.nansum(np.diff(coarse, axis=a) ** 2)) for a in range(block.ndim))


def _strong_slope(slopes: Canvas) -> float:
    """The mean of the steepest fiftieth."""
    sizes = slopes.y.abs().numpy().ravel()
    count = int(slopes.seen.sum()) // 50 + 1
    return float(np.partition(sizes, -count)[-count:].mean()) or 1.0


def _by_roco(
    slopes: Tensor, kernel: np.ndarray, geometry: Geometry, rho: float | None, pool: WorkerPool
) -> np.ndarray:
    lifted = Options(kernel.shape, boundary=geometry.boundary, nonnegative_kernel=True, rho=rho)
    taps = Problem(slopes.double().numpy(), 1e-7, lifted, pool).roco(kernel)[0].kernel
    return taps.reshape(kernel.shape) / taps.sum()


def _shrunk(y: Tensor, space: list[int]) -> Tensor:
    for axis, length in enumerate(space, 1):
        if length != y.shape[axis]:
            lines = y.movedim(axis, -1)
            rows = lines.reshape(1, 1, -1, lines.shape[-1])
            known = torch.cat([rows.nan_to_num(), (~rows.isnan()).to(rows)])
            total, weight = F.interpolate(
                known, (rows.shape[2], length), mode="bilinear", antialias=True
            )
            y = (total / weight).reshape(*lines.shape[:-1], length).movedim(-1, axis)
    return y


def _enlarged(kernel: np.ndarray, geometry: Geometry, zoom: float) -> np.ndarray:
    """The kernel on a finer grid, with its centroid at lag zero so that the image stays put."""
    offset = np.array(ndimage.center_of_mass(kernel)) - np.array(geometry.lag_zero) / zoom
    steps = np.eye(kernel.ndim) / zoom
    large = ndimage.affine_transform(
        kernel, steps, offset, geometry.kernel_size, order=1, mode="grid-constant"
    )
    return large / large.sum() if large.any() else impulse(geometry)


def _cropped(kernel: np.ndarray, sizes: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """The window that holds the most of the kernel, as near to centred on it as may be."""
    for axis, size in enumerate(sizes):
        mass = profiles(kernel)[axis]
        held = np.convolve(mass, np.ones(size), "valid")
        centroid = mass @ np.arange(len(mass)) / mass.sum()
        first = (held - 0.005 * np.abs(np.arange(len(held)) + size // 2 - centroid)).argmax()
        kernel = kernel.take(range(first, first + size), axis)
    return kernel / kernel.sum(), 1 - kernel.sum()
