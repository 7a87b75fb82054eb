"""One problem under the edge prior: the kernel from its liveliest regions, then x in tiles."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from rocotorch.operators import last_axes
from rocotorch.solver import tiling
from rocotorch.solver.edges import pyramid
from rocotorch.solver.edges.canvas import Canvas, gradients
from rocotorch.solver.edges.restore import restore
from rocotorch.solver.edges.survey import level_and_contrast, noise_level, without_rim
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution
from rocotorch.solver.sparse import solve as sparse
from rocotorch.solver.sparse.shifts import moved, profiles
from rocotorch.solver.sparse.starts import impulse
from rocotorch.solver.workers import WorkerPool

_ITERATIONS = 20
_FRAME = 0.01  # of each side: pictures often have a sharp rim, which would mislead the kernel
_TILE = 2**18
_MODEL_ERROR = 2.5e-4  # the weight that a noise-free photograph still needs
_MOST_CUT_OFF = 0.08


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory that one problem's FFTs need."""
    if options.geometry.ndim == 1:
        return sparse.run_bytes(shape, options)
    return 300 * pyramid.REGIONS * math.prod(pyramid.region_shape(shape[1:], options.kernel_size))


def solve_blind(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, initial: np.ndarray | None
) -> Solution:
    if options.geometry.ndim == 1:  # steps are exactly sparse after differencing
        slopes = _slopes(y, options)
        steps = sparse.solve_blind(slopes, precision, _for_slopes(options), pool, initial)
        solution = solve_known(y, precision, options, pool, steps.kernel)
        return solution._replace(truncated=steps.truncated)
    rims = [
        0 if options.geometry.circular else min(int(_FRAME * n), (n - k) // 2)
        for n, k in zip(y.shape[1:], options.kernel_size, strict=True)
    ]
    inside = [slice(rim, n - rim) for rim, n in zip(rims, y.shape[1:], strict=True)]
    grey = y[last_axes(inside)].mean(0, keepdims=True)
    level, contrast = level_and_contrast(grey)
    noise = noise_level(grey, options) / contrast
    scaled = torch.tensor((grey - level) / contrast, dtype=torch.float32)
    guess = None if initial is None else np.abs(initial)
    kernel, cut_off = pyramid.estimate(scaled, noise, options, pool.part(0.4), guess)
    if not (np.abs(grey - level) > 0).any() or _is_own_softness(kernel):
        kernel = impulse(options.geometry)
    if options.origin == "start":
        kernel = moved(kernel, [-int(np.argmax(mass > 0)) for mass in profiles(kernel)])
    if kernel.max() < 1 and not options.geometry.circular:
        y = without_rim(y)
    solution = solve_known(y, precision, options, pool.part(0.6), kernel, doubt=2)
    return solution._replace(truncated=cut_off > _MOST_CUT_OFF)


def solve_known(
    y: np.ndarray,
    precision: float,
    options: Options,
    pool: WorkerPool,
    kernel: np.ndarray,
    doubt: float = 1,
) -> Solution:
    """Solve for x alone. An estimated kernel deserves more `doubt`, and so more smoothing."""
    geometry, gain = options.geometry, kernel.sum()
    if abs(gain) < 1e-6 * np.abs(kernel).sum():
        raise ValueError(
            "the kernel sums to zero, so y says nothing of x's levels; use prior='sparse'"
        )
    if geometry.ndim == 1 and (exact := _exact_steps(y, precision, options, pool, kernel)):
        return exact
    level, contrast = level_and_contrast(y)
    noise = noise_level(y, options)
    weight = (noise / contrast) ** 1.4 + doubt * _MODEL_ERROR * (0.01 if options.noise == 0 else 1)
    iterations = options.max_iter or _ITERATIONS * (1 if geometry.ndim > 1 else 20)
    taps = torch.tensor(kernel / gain, dtype=torch.float32)

    margins = [2 * size + 8 for size in geometry.kernel_size]
    sides = [max(round(_TILE ** (1 / geometry.ndim)), 4 * margin) for margin in margins]
    if y[0].size <= 2 * math.prod(sides):
        sides, margins = list(y.shape[1:]), [0] * geometry.ndim
    else:
        geometry = replace(geometry, boundary="open")
    cover = tiling.tiles(y.shape[1:], sides, margins, options.geometry.circular)
    signal, fit = np.empty_like(y), np.empty_like(y)
    for core, indices, inner in cover:
        part = (y[last_axes(np.ix_(*indices))] - level) / contrast
        canvas = Canvas(torch.tensor(part, dtype=torch.float32), geometry)
        spectrum = restore(canvas, taps, weight, iterations, pool)
        for whole, values in ((signal, spectrum), (fit, spectrum * canvas.response(taps))):
            whole[last_axes(core)] = (
                canvas.ifft(values)[last_axes(inner)].numpy() * contrast + level
            )
        pool.advance(1 / len(cover))
    signal /= gain
    if options.nonnegative:
        np.maximum(signal, 0, out=signal)
    converged = iterations >= _ITERATIONS // 2
    return Solution(signal, kernel, fit, np.zeros(()), noise, iterations, converged)


def _is_own_softness(kernel: np.ndarray) -> bool:
    """Whether it is no more than the soft edges of any sharp photograph, which are left alone."""
    around_peak = ndimage.maximum_filter(kernel, 3) == kernel.max()
    return bool(kernel.max() > 0.4 and kernel[around_peak].sum() > 0.95)


def _slopes(y: np.ndarray, options: Options) -> np.ndarray:
    return gradients(torch.tensor(y, dtype=torch.float64), options.geometry).numpy()


def _for_slopes(options: Options) -> Options:
    noise = options.noise if options.noise == "auto" else options.noise * 2**0.5
    return replace(options, prior="sparse", nonnegative=False, noise=noise)


def _exact_steps(
    y: np.ndarray, precision: float, options: Options, pool: WorkerPool, kernel: np.ndarray
) -> Solution | None:
    """Add up the steps, if they explain the data's differences exactly."""
    slopes = _slopes(y, options)
    steps = sparse.solve_known(slopes, precision, _for_slopes(options), pool, kernel)
    fit = steps.reconstruction.cumsum(1)
    fit += np.nanmean(y - fit, axis=1, keepdims=True)
    if np.nanmax(np.abs(y - fit)) > max(30 * precision, 1e-6) * np.nanmax(np.abs(y)):
        return None
    signal, taps = steps.signal.cumsum(1), len(kernel)
    before = taps - 1 - options.geometry.lag_zero[0]
    for row, fitted in zip(signal, fit, strict=True):
        inside = fitted[before : before + len(row) - taps + 1]
        row += np.median(inside - np.convolve(row, kernel, "valid")) / kernel.sum()
    return steps._replace(signal=signal, reconstruction=fit)
