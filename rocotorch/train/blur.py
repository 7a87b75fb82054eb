"""Families of blurs to train on."""

import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from rocotorch import data, io
from rocotorch.common import checks
from rocotorch.common.arrays import as_tensor
from rocotorch.core.convolution import blur
from rocotorch.core.operators import Geometry, extend
from rocotorch.io.reading import suffix
from rocotorch.train.camera import Camera, Setting
from rocotorch.unrolled import inputs

_SHARP_FRACTION = 0.08  # enough for a network to learn to leave sharp input alone
_FULL_FRACTION = 0.25  # the largest motion blurs are the hardest, so they get more than their turn
# Real shakes bend more than motion_kernel, and are thicker.
_ROUGH_FRACTION, _SOFT_FRACTION = 0.4, 0.2
# Long motion blurs vary the most and take the longest to learn, so they keep most of the training.
_ANY = {"defocus": 0.11, "gaussian": 0.11, "line": 0.04, "motion": 0.12, "mixed": 0.62}
_LENS_REACH = 0.3  # fraction of the window: a wider disc leaves too little detail to recover
# Fraction of its absolute sum: a kernel that sums to more is an optical blur.
_MOSTLY_POSITIVE = 0.5


def mixed_motion(kernel_size: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """A random camera shake, of any extent from none to the whole window."""
    longest, chance = max(kernel_size), rng.random()
    if chance < _SHARP_FRACTION or longest < 3:
        extent = 1
    elif chance > 1 - _FULL_FRACTION:
        extent = longest
    else:
        extent = 2 * int(rng.integers(1, (longest + 1) // 2)) + 1
    sizes = [min(size, extent) for size in kernel_size]
    roughness = rng.uniform(0.3, 1) * (rng.random() < _ROUGH_FRACTION)
    kernel = data.motion_kernel(sizes, rng, roughness=roughness)
    before = [whole // 2 - part // 2 for whole, part in zip(kernel_size, sizes, strict=True)]
    after = np.subtract(kernel_size, sizes) - before
    kernel = np.pad(kernel, list(zip(before, after, strict=True)))
    if extent > 1 and rng.random() < _SOFT_FRACTION:
        kernel = ndimage.gaussian_filter(kernel, rng.uniform(0.3, 0.8), mode="constant")
    return kernel / kernel.sum()


def any_blur(kernel_size: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """A defocus, a Gaussian, a line or a motion blur, of any extent."""
    kind, longest = rng.choice(list(_ANY), p=list(_ANY.values())), max(kernel_size)
    radius = rng.uniform(1, max(_LENS_REACH * longest, 1))
    if kind == "defocus":
        return data.defocus_kernel(kernel_size, radius=radius)
    if kind == "gaussian":  # of the same deviation as that disc
        point = data.defocus_kernel(kernel_size, radius=0.5)
        gaussian = ndimage.gaussian_filter(point, radius / 2, mode="constant")
        return gaussian / gaussian.sum()
    if kind == "line":
        extent = 2 * int(rng.integers(1, max((longest + 1) // 2, 2))) + 1
        kernel_size = np.minimum(kernel_size, extent).tolist()
    return _KINDS[kind][0](kernel_size, rng)


_KINDS: dict[str, tuple[Callable[..., np.ndarray], tuple[int, int], float]] = {
    "paper": (data.random_kernel, (1, 9), 0.0),
    "motion": (data.motion_kernel, (5, 5), 0.01),
    "gaussian": (data.gaussian_kernel, (5, 5), 0.01),
    "defocus": (data.defocus_kernel, (7, 7), 0.01),
    "line": (data.line_kernel, (9, 9), 0.01),
    "mixed": (mixed_motion, (9, 9), 0.01),
    "any": (any_blur, (9, 9), 0.01),
}


class Blur:
    """A family of blurs to draw from, and the camera that records them.

    Your own kernels are padded to `kernel_size`, and those in counts are scaled to sum to one.
    Each setting of the camera is a number, or a range `(low, high)` to draw it from, evenly in its
    logarithm.

    Args:
        kind: `"paper"`, `"motion"`, `"line"`, `"gaussian"`, `"defocus"`, `"mixed"` (camera shake
            of every extent up to the window's, none included) or `"any"` (all but the paper's).
            Or your own kernels, one or `(count, *size)`: an array, or any file that `rocotorch.io`
            reads. Or a function from `(kernel_size, rng)`, or from `rng` alone, to one kernel.
        kernel_size: One entry for signals and two for images. By default `(1, 9)` for `"paper"`,
            `(7, 7)` for `"defocus"`, `(9, 9)` for `"line"`, `"mixed"` and `"any"`, the size of
            your own kernels, and else `(5, 5)`.
        noise: The standard deviation of added Gaussian noise. By default 0 for `"paper"`, and else
            0.01.
        boundary: `"circular"`; or `"open"`, where the data modules blur a larger picture and
            then crop it.
        photons: Add photon noise, with this many photons at white.
        gamma: Blur in linear light: raise the picture to this power, and undo that afterwards.
        grain: Smooth the Gaussian noise over this many pixels, as demosaicking does.
        jpeg: Compress the picture at this quality, from 1 to 100.
        camera_share: The fraction of the samples that get those four. The rest get only `noise`.

    Example:
        >>> blurred, kernel = Blur("motion")(torch.rand(1, 28, 28), np.random.default_rng(0))
        >>> blurred.shape, kernel.shape
        (torch.Size([1, 28, 28]), torch.Size([5, 5]))
    """

    def __init__(
        self,
        kind: Any = "motion",
        kernel_size: checks.Size | None = None,
        noise: Setting = None,
        boundary: str = "circular",
        *,
        photons: Setting = None,
        gamma: Setting = None,
        grain: Setting = None,
        jpeg: Setting = None,
        camera_share: float = 1.0,
    ) -> None:
        is_path = isinstance(kind, (str, os.PathLike)) and bool(suffix(Path(kind)))
        is_name = isinstance(kind, str) and not is_path
        if is_name:
            checks.choice("blur (or name a file of kernels)", kind, _KINDS)
        self.draw, usual_size, usual_noise = _KINDS[kind if is_name else "motion"]
        self.kernel_size = checks.kernel_size(usual_size if kernel_size is None else kernel_size)
        self.own_kernels, ndim = None, len(self.kernel_size)
        if callable(kind):
            self.draw = _Function(kind)
            own = self.draw(self.kernel_size, np.random.default_rng(0))
        elif not is_name:
            own = _read_kernels(kind, ndim) if is_path else kind
        name = str(kind) if is_path else "the blur"
        if kernel_size is None and not is_name:
            self.kernel_size = tuple(as_tensor(own, name).shape[-ndim:])
        self.boundary, self.geometry = boundary, Geometry(self.kernel_size, boundary)
        if not is_name:
            checked = _in_window(own, self.geometry, name)
            self.own_kernels = None if callable(kind) else checked

        self.noise = usual_noise if noise is None else checks.plain(noise)
        self.camera = Camera(self.noise, photons, gamma, grain, jpeg)
        checks.number("camera_share", camera_share, allow_zero=True)
        if camera_share > 1 or (jpeg is not None and self.geometry.ndim != 2):
            raise ValueError("camera_share is at most 1, and jpeg needs a kernel_size of two axes")
        self.camera_share = camera_share
        self.is_signed = (
            not _is_blur(self._kernel(np.random.default_rng(0))[None])
            or self.draw is data.random_kernel
        )

    def __call__(self, sharp: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Blur `(C, *space)` data, continued past an open edge, and return it with the kernel."""
        return self.of_larger(extend(sharp, self.geometry, "replicate"), rng)

    def of_larger(self, sharp: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Blur sharp data that has `geometry.margins` around it. The result has no margins."""
        kernel, camera = self._kernel(rng).to(sharp), self.camera
        checks.kernel_fits(self.kernel_size, sharp.shape)
        if self.camera_share < 1 and rng.random() >= self.camera_share:
            camera = Camera(self.noise)
        return camera.record(sharp, lambda light: blur(light, kernel, self.geometry), rng), kernel

    def _kernel(self, rng: np.random.Generator) -> Tensor:
        if self.own_kernels is not None:
            return self.own_kernels[rng.integers(len(self.own_kernels))]
        drawn = self.draw(self.kernel_size, rng)
        if isinstance(self.draw, _Function):
            return _in_window(drawn, self.geometry, "the blur")[0]
        return inputs.padded(torch.from_numpy(drawn), self.geometry, "the blur")


class _Function:
    """A user's function, called with as many of `(kernel_size, rng)` as it takes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        parameters = inspect.signature(function).parameters.values()
        self.function = function
        self.count = min(sum(p.kind <= p.VAR_POSITIONAL for p in parameters), 2)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments[2 - self.count :])


def _read_kernels(path: Any, ndim: int) -> np.ndarray:
    file = io.read(path, matrix=ndim > 1)
    return file.values if file.channel_axis is None else file.values.mean(file.channel_axis)


def _in_window(values: Any, geometry: Geometry, name: str) -> Tensor:
    """`(count, *kernel_size)`: a user's kernels, checked and padded. Optical blurs sum to one."""
    kernels, ndim = as_tensor(values, name).detach().cpu().double(), geometry.ndim
    if kernels.ndim not in (ndim, ndim + 1):
        raise ValueError(
            f"{name} has shape {tuple(kernels.shape)}; it must hold kernels of {ndim} axes, as "
            "kernel_size has, after at most one axis for their count"
        )
    kernels = kernels.reshape(-1, *kernels.shape[-ndim:])
    inputs.check_taps(kernels, name, nonnegative=False)
    if _is_blur(kernels):
        kernels = kernels / kernels.sum(geometry.axes, keepdim=True)
    return inputs.padded(kernels, geometry, name)


def _is_blur(kernels: Tensor) -> bool:
    taps = kernels.flatten(1)
    return bool((taps.sum(1) > _MOSTLY_POSITIVE * taps.abs().sum(1)).all())
