"""Restoring a night scene's lights apart from the rest, as they would make a linear solve ring."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from rocotorch.core.operators import Geometry, last_axes
from rocotorch.core.proximal import nonzero
from rocotorch.noise import defects
from rocotorch.pictures.edges.grid import PaddedData

# Fraction of the way from the typical level to the highest; noise stays well below it.
FAINTEST = 0.12
# Fraction of the kernel's window: a streak is narrower than this, and a lit surface is not.
_BROAD = 0.25
_FRINGE = 3  # samples around a light, for its faint edge
_SHOULDER = 0.9  # fraction of white: cameras flatten the tones above it
_RATIO_FLOOR = 1e-5  # fraction of the peak: above the FFT's rounding, which a ratio would magnify
_RICHARDSON_LUCY_STEPS = 25  # more break large lights into dots


def glare(y: np.ndarray, kernel_size: tuple[int, ...]) -> np.ndarray:
    """How far a `(C, *space)` picture's narrow lights rise above the rest, from 0 to 1."""
    typical = np.nanmedian(y)
    brightest = np.nan_to_num((np.fmax.reduce(y) - typical) / (np.nanmax(y) - typical))
    box = [max(int(_BROAD * k) | 1, 5) if k > 1 else 1 for k in kernel_size]
    background_level = ndimage.grey_opening(ndimage.gaussian_filter(brightest, 0.7), box)
    return np.maximum(brightest - ndimage.uniform_filter(background_level, box), 0)


def covered(glare: np.ndarray) -> np.ndarray:
    """A mask of the samples that belong to a light, given the `glare`."""
    return ndimage.binary_dilation(glare > FAINTEST, iterations=_FRINGE)


def restore_batch(
    y: Tensor, lit: Tensor, signal: Tensor, fit: Tensor, kernel: Tensor, origin: str
) -> tuple[Tensor, Tensor]:
    """`restore` for each picture of a batch that has any lights."""
    sharp, blurred = y.new_zeros(y.shape), y.new_zeros(y.shape)
    for i in lit.flatten(1).any(1).nonzero().flatten().tolist():
        data, where, x, again, taps = (p[i].cpu().numpy() for p in (y, lit, signal, fit, kernel))
        sharp[i], blurred[i] = map(y.new_tensor, restore(data, where, x, again, taps, origin))
    return sharp, blurred


def restore(
    y: np.ndarray,
    lit: np.ndarray,
    signal: np.ndarray,
    fit: np.ndarray,
    kernel: np.ndarray,
    origin: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Deblur the `lit` samples, which the picture's `signal` and `fit` left out.

    Returns what to add to each of the two.
    """
    white = np.nanmax(y) if defects.clipped(y).any() else np.inf
    excess = np.where(lit, np.fmax(y - fit, 0), 0)
    sharp, blurred = np.zeros_like(y), np.zeros_like(y)
    reach = [2 * k - 1 for k in kernel.shape]
    groups = ndimage.label(ndimage.maximum_filter(lit.any(0), reach))[0]
    taps, cropped = torch.from_numpy(kernel)[None], Geometry(kernel.shape, "open", origin)
    for number, box in enumerate(ndimage.find_objects(groups), 1):
        part = last_axes(box)
        data = torch.from_numpy(excess[part] * (groups[box] == number))[None]
        bounds = torch.from_numpy(y[part] > _SHOULDER * white)[None]
        x, again = richardson_lucy(data, bounds, taps.to(data), cropped)
        sharp[part] += x[0].numpy()
        blurred[part] += again[0].numpy()
    return np.minimum(sharp, np.maximum(white - signal, 0)), blurred


def richardson_lucy(
    y: Tensor, clipped: Tensor | None, kernel: Tensor, geometry: Geometry
) -> tuple[Tensor, Tensor]:
    """Deblur non-negative `(B, C, *space)` data. Returns the signal and its fit."""
    peak = nonzero(y.amax())
    data = PaddedData(y / peak, geometry, clipped)
    fourier, blur = data.fourier, data.fourier.response(kernel)
    adjoint = blur.conj_physical()
    x = fourier.filter(data.y, adjoint).relu_()
    for _ in range(_RICHARDSON_LUCY_STEPS):
        fit = fourier.filter(x, blur).relu_()
        x *= fourier.filter(
            (data.completed(fit) + _RATIO_FLOOR) / (fit + _RATIO_FLOOR), adjoint
        ).relu_()
    inside = last_axes(map(slice, y.shape[2:]))
    return peak * x[inside], peak * fourier.filter(x, blur)[inside]
