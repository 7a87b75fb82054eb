"""One problem's kernel as a NumPy array: the impulse, and moving a kernel within its window."""

import numpy as np
import torch

from rocotorch.core import window
from rocotorch.core.operators import Geometry


def impulse(geometry: Geometry) -> np.ndarray:
    """The kernel that changes nothing."""
    return window.impulse(geometry, torch.zeros(1, dtype=torch.float64, device="cpu"))[0].numpy()


def profiles(kernel: np.ndarray) -> list[np.ndarray]:
    """For each axis, the sum over all the other axes."""
    axes = set(range(kernel.ndim))
    return [kernel.sum(tuple(axes - {axis})) for axis in range(kernel.ndim)]


def moved(values: np.ndarray, shift: list[int], circular: bool = False) -> np.ndarray:
    """The values shifted forward along their last axes, and filled with zeros unless `circular`."""
    out = np.roll(values, shift, tuple(range(-len(shift), 0)))
    for axis, step in enumerate([] if circular else shift, -len(shift)):
        np.moveaxis(out, axis, 0)[slice(step) if step >= 0 else slice(step, None)] = 0
    return out


def shift_to_origin(
    kernel: np.ndarray,
    geometry: Geometry,
    positive: bool = True,
    spare: float = 0,
    for_each_tap: float = 0,
) -> list[int]:
    """The shift that brings the kernel nearest to its `origin` without cutting it off.

    A fraction `spare` of its energy may be lost, and `for_each_tap` more for every tap that leaves
    the window. A `positive` kernel is centred by its mass, and any other by its energy.
    """
    energy = np.square(kernel)
    faintest_end = min(min(each[0], each[-1]) for each in profiles(energy))
    if faintest_end > (spare + for_each_tap * kernel.size) * energy.sum():
        return [0] * kernel.ndim  # it fills its window, as most do
    wide = window.padded(torch.from_numpy(kernel)[None], [3 * size for size in kernel.shape])
    shift = []
    for axis, size in zip(geometry.axes, kernel.shape, strict=True):
        lost, far = window.placements(wide.square(), geometry, axis, wide if positive else None)
        leaving = np.abs(np.arange(-size, size + 1)) * (kernel.size // size)
        allowed = lost[0].numpy() <= spare + for_each_tap * leaving
        shift.append(size - int(np.where(allowed, far[0], np.inf).argmin()))
    return shift


def spans(mass: np.ndarray, lost: float) -> tuple[slice, ...]:
    """The box that leaves out a fraction `lost` of the mass at each end of each axis."""
    fractions = [np.cumsum(profile) / profile.sum() for profile in profiles(mass)]
    return tuple(slice(np.argmax(s > lost), np.argmax(s >= 1 - lost) + 1) for s in fractions)
