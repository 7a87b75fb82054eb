"""First guesses at the kernel."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from rocotorch.applications.events.sparse.problem import Problem
from rocotorch.core.common_factor import common_factor, quiet_level
from rocotorch.core.operators import last_axes
from rocotorch.noise import photons
from rocotorch.results.events import is_blob
from rocotorch.solver.kernels import impulse
from rocotorch.solver.options import Options

_MOST_STACKED = 2**19  # samples to look for sources in
_NOISELESS = 1e-5  # fraction of the largest step between samples; no detector is as quiet as this
_FEWEST_SOURCES, _MOST_SOURCES = 5, 100  # sources, so that a trimmed mean rejects their neighbours
_SOURCE_HEIGHT = 3  # times the typical height above the local minimum, which noise sets
# The typical cosine of a source with the stack; crowding and noise lower it to this.
_STACK_COSINE = 0.75
# A cosine; a motion blur is lopsided, and the stack would cut off one end of it.
_SYMMETRY_COSINE = 0.9
_MOST_FACTORED_TAPS = 32  # under a longer kernel, any noise hides the common factor
_STRETCHES = (2.4, 3)  # kernels between gaps; in noise, the longer admits false gaps
_FAINT_ENDS = 2  # taps that the noise may hide; a factor that is too long gains a false root


class Start(NamedTuple):
    """A kernel for the search to start from."""

    kernel: np.ndarray
    trusted: bool  # ROCO then holds it


def in_order(problem: Problem, windows: int) -> Iterator[Start]:
    """Yield the starts in the order in which to try them.

    In noise, one window of the data is often enough, and on data with exact zeros one common factor
    is. Then come the other factors, and the rest of the `windows`.
    """
    factors = (Start(kernel, True) for kernel in common_factors(problem))
    if (np.abs(problem.data) <= problem.resolution).any():
        yield from itertools.islice(factors, 1)
    yield Start(drawn(problem, 0), False)
    yield from factors
    yield from (Start(drawn(problem, number), False) for number in range(1, windows))


def allowed(kernel: np.ndarray, problem: Problem) -> np.ndarray:
    """The kernel clipped to the sign constraint; or an impulse, if nothing is left of it."""
    if problem.options.nonnegative_kernel:
        flip = not problem.options.nonnegative and np.sum(kernel * np.abs(kernel)) < 0
        kernel = np.maximum(-kernel if flip else kernel, 0)
    return kernel if kernel.any() else impulse(problem.geometry)


def drawn(problem: Problem, number: int) -> np.ndarray:
    """The `number`-th start: a window of the data around a strong sample, whole or tapered."""
    rng = np.random.default_rng([problem.options.seed, number])
    y, geometry = problem.single_flat.y, problem.geometry
    strength = np.square(y, dtype=np.float64).cumsum()
    peak = np.searchsorted(strength, rng.random() * strength[-1])
    sizes = np.array(geometry.kernel_size)
    anchor = np.maximum(geometry.lag_zero, sizes // 8)
    cells = peak + problem.layout.offsets - anchor @ problem.layout.strides
    kernel = y.take(cells, mode="wrap").astype(np.float64)
    if number % 2:  # suits a kernel that is shorter than its window
        taps = np.indices(geometry.kernel_size).reshape(geometry.ndim, -1).T
        kernel *= np.exp(-np.square((taps - anchor) / (0.25 * sizes)).sum(1))
    if number % 4 == 2:
        kernel += kernel.std() * rng.standard_normal(len(kernel))
    return allowed(kernel, problem)


def stacked_sources(y: np.ndarray, options: Options) -> np.ndarray | None:
    """The trimmed mean of the bright sources in `(C, *space)` data; None unless they are alike."""
    sizes = options.kernel_size
    if (
        not (options.nonnegative and options.nonnegative_kernel and len(sizes) > 1)
        or min(sizes) < 3
    ):
        return None
    part = y[last_axes([slice(round(_MOST_STACKED ** (1 / len(sizes))))] * len(sizes))][:16]
    part = np.where(np.isnan(part), np.nanmedian(y), part).astype(np.float64)
    steps = np.abs(np.diff(part[:, :256]))
    if np.median(steps) <= _NOISELESS * steps.max() and photons.of_dark_counts(part) is None:
        return None  # the search can then find the kernel exactly
    smooth = ndimage.uniform_filter(part, box := (1, *[3] * len(sizes)))
    heights = smooth - ndimage.uniform_filter(
        ndimage.minimum_filter(smooth, (1, *sizes)), (1, *sizes)
    )
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, (1, *sizes))) & (heights > 0))
    corners = peaks - [0, *[size // 2 for size in sizes]]
    inside = ((corners >= 0) & (corners + np.array([1, *sizes]) <= part.shape)).all(1)
    tops = heights[tuple(peaks[inside].T)]
    # On a dark background the typical height is zero, and lone photons would count as sources.
    least = (
        _SOURCE_HEIGHT * np.median(heights)
        if np.median(part)
        else tops.max(initial=0) / _SOURCE_HEIGHT
    )
    order = np.argsort(-tops)[: np.count_nonzero(tops > least)]
    order = order[len(order) // 4 :][:_MOST_SOURCES]  # the brightest are often saturated
    if len(order) < _FEWEST_SOURCES:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(part, (1, *sizes))
    stamps = windows[tuple(corners[inside][order].T)].reshape(len(order), -1)
    stamps = stamps - np.quantile(stamps, 0.3, axis=1, keepdims=True)
    stamps /= np.linalg.norm(stamps, axis=1, keepdims=True) + 1e-300
    quarter = len(stamps) // 4
    kernel = np.sort(stamps, axis=0)[quarter : len(stamps) - quarter].mean(0)
    rim = np.pad(np.zeros(np.subtract(sizes, 2), bool), 1, constant_values=True).ravel()
    kernel = np.maximum(kernel - np.median(kernel[rim]), 0)
    # Likeness is assessed after smoothing, or a few photons would never look like their mean.
    shapes = ndimage.uniform_filter(np.vstack([kernel, stamps]).reshape(-1, *sizes), box)
    shapes = shapes.reshape(len(shapes), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    alike = np.median(shapes[1:] @ shapes[0]) > _STACK_COSINE
    symmetric = kernel @ kernel[::-1] > _SYMMETRY_COSINE * (kernel @ kernel) or not all(
        k % 2 for k in sizes
    )
    kernel = kernel.reshape(sizes)
    return kernel if alike and symmetric and is_blob(kernel) else None


def common_factors(problem: Problem) -> Iterator[np.ndarray]:
    """Yield common factors of the stretches between quiet gaps, for a kernel along one axis.

    Such a stretch is a whole convolution, so as a polynomial it is a multiple of h.
    """
    taps, rows = problem.geometry.taps, problem.data.reshape(-1, problem.data.shape[-1])
    if not 1 < taps == problem.geometry.kernel_size[-1] <= _MOST_FACTORED_TAPS:
        return
    data = torch.from_numpy(rows / (np.abs(problem.y).max() or 1))[None]
    noise = quiet_level(data)
    if problem.geometry.circular:  # a stretch may wrap around the end
        data = torch.cat([data, data[..., : round(max(_STRETCHES) + 1) * taps]], 2)
    shortfalls = range(min(_FAINT_ENDS + 1, taps - 1))
    for dropped, kernels in itertools.product(shortfalls, _STRETCHES):
        kernel, energy = common_factor(data, taps - dropped, noise, round(kernels * taps))
        if not energy > 0:
            continue
        found = kernel[0].numpy()
        found = -found if found.sum() * problem.y.sum() < 0 else found
        for before in range(dropped + 1):
            yield allowed(np.pad(found, (before, dropped - before)), problem)
