"""The factored refinement of a kernel at one scale."""

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from rocotorch.operators import power
from rocotorch.solver.edges.canvas import Canvas
from rocotorch.solver.workers import WorkerPool

_ROUNDS = 5
_KERNEL_STEPS = 30
_RIDGE = 0.005
_FAINT, _SPECK = 0.025, 0.02  # of the highest tap, and of the largest connected part
_TIE_GROWTH, _TIGHTEST_TIE = 2.5, 5.0


def by_edges(
    image: Canvas, slopes: Canvas, kernel: np.ndarray, cost: float, pool: WorkerPool
) -> tuple[np.ndarray, float]:
    """Alternate an ℓ0 fit of the edges, by half-quadratic splitting, with a fit of the kernel.

    Returns the kernel, and the squared misfit plus the cost of the edges.
    """
    target = image.filled()
    for _ in range(_ROUNDS):
        pool.check()
        blur, spectrum = image.response(torch.tensor(kernel).to(target)), image.fft(target)
        pull, gain, tie = blur.conj() * spectrum, power(blur), 2 * cost
        while True:
            edges = image.ifft(image.differences * spectrum)
            kept = edges.square().sum(0) > cost / tie
            edges = image.fft(edges * kept)
            divergence = (image.differences.conj() * edges).sum(0)
            spectrum = (pull + tie * divergence) / (gain + tie * image.roughness)
            if (tie := _TIE_GROWTH * tie) > _TIGHTEST_TIE:
                break
        fit = image.ifft(blur * spectrum)
        target = fit.lerp(image.y, image.seen)
        kernel = refitted(slopes, edges, kernel, ridge=_RIDGE)
    return kernel, float((target - fit).square().sum() + cost * (kept * image.seen).sum())


def refitted(slopes: Canvas, edges: Tensor, kernel: np.ndarray, ridge: float) -> np.ndarray:
    """The non-negative kernel that best blurs `edges`, a spectrum per axis, into `slopes`."""
    edges, sizes, start = edges.flatten(0, 1), kernel.shape, torch.tensor(kernel).to(slopes.y)
    # Edges in the padding are made up; being long and straight, they would draw a cross.
    edges = slopes.fft(slopes.within * slopes.ifft(edges))
    misfit = slopes.clear * (slopes.y - slopes.ifft(edges * slopes.response(start)))

    def at_lags(spectrum: Tensor, lags: list[np.ndarray]) -> np.ndarray:
        wrapped = [lag % n for lag, n in zip(lags, slopes.grid, strict=True)]
        return slopes.ifft(spectrum.sum(0)).numpy()[np.ix_(*wrapped)]

    pull = at_lags(edges.conj() * slopes.fft(misfit), [np.arange(k) - k // 2 for k in sizes])
    products = at_lags(power(edges), [np.roll(np.arange(-k, k), k) for k in sizes])
    if products.flat[0] <= 0:
        return kernel
    curvature, damping = fft.rfftn(products).real, ridge * products.flat[0]
    length, window = 1 / (curvature.max() + damping), tuple(slice(k) for k in sizes)
    ahead = fitted = kernel
    for step in range(_KERNEL_STEPS):  # FISTA
        bent = fft.irfftn(fft.rfftn(ahead - kernel, products.shape) * curvature)[window]
        previous, fitted = fitted, np.maximum(ahead + length * (pull - bent - damping * ahead), 0)
        ahead = fitted + step / (step + 3) * (fitted - previous)
    return _tidied(fitted, kernel)


def _tidied(kernel: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Without faint taps and stray specks, and summing to one."""
    kernel = kernel * (kernel > _FAINT * kernel.max())
    labels, _ = ndimage.label(kernel, np.ones([3] * kernel.ndim))
    masses = np.bincount(labels.ravel(), kernel.ravel())
    kernel = kernel * (masses[labels] > _SPECK * masses.max())
    return kernel / kernel.sum() if kernel.any() else fallback
