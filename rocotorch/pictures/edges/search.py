"""The search for a picture's kernel by its edges, which the photo and text routes both use."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rocotorch.noise import defects
from rocotorch.pictures import overlays
from rocotorch.pictures import reliability as shared_check
from rocotorch.pictures.edges import pyramid, reliability, scales
from rocotorch.pictures.edges.finish import Blur
from rocotorch.pictures.edges.restore import CLIPPED, FITTED, MARGIN, OUTLIER, RIM
from rocotorch.pictures.edges.statistics import level_and_contrast, sharp_rim
from rocotorch.results.status import Status
from rocotorch.solver.kernels import impulse, moved, shift_to_origin
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Task

_GLITCH_HEIGHT = 0.3  # fraction of the contrast; lower ones do not ring
_GLITCH_SHARPNESS = 8  # no blurred detail is this much above its surroundings
# Fraction of the picture: beyond this it is white paper, whose edges are needed.
_MOST_CLIPPED = 0.2


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory that one problem's FFTs need."""
    return 300 * scales.REGIONS * math.prod(scales.region_shape(shape[1:], options.kernel_size))


def known_blur(y: np.ndarray, known: np.ndarray, options: Options) -> Blur:
    """The `Blur` of a known kernel, with a check of whether that kernel suits the data."""
    if abs(known.sum()) < 1e-6 * np.abs(known).sum():
        raise ValueError(
            "the kernel sums to zero, so y says nothing of x's levels; use prior='sparse'"
        )
    roles = sample_roles(y, options)
    if np.count_nonzero(known) == 1:
        return Blur(known, 1.0, roles * (roles == MARGIN), Status.OK)
    usable = np.where(roles > FITTED, np.nan, y) if roles.any() else y
    picture, kernel = (torch.from_numpy(part)[None] for part in (usable, known))
    return Blur(known, 1.0, roles, shared_check.of_known_kernel(picture, kernel, options.origin))


def find_blur(
    task: Task, shortcut: Callable[..., Blur | None] | None = None, retries: bool = True
) -> Blur:
    """Find the kernel of `(C, *space)` data, and how far to trust it.

    A `shortcut` may answer from `(picture, y, roles, options)` before the search begins.
    """
    y, _, options, pool, known, initial, _ = task
    if known is not None:
        return known_blur(y, known, options)

    # 1. Set aside what no blur made.
    roles = sample_roles(y, options)
    paper = np.count_nonzero(roles == CLIPPED) > _MOST_CLIPPED * y.size
    usable = np.where(roles > (CLIPPED if paper else FITTED), np.nan, y) if roles.any() else y
    if not np.fmax.reduce(usable, None) > np.fmin.reduce(usable, None):
        return Blur(impulse(options.geometry), 0.0, np.zeros_like(roles), Status.NO_SIGNAL)

    picture = torch.from_numpy(usable)[None]
    if options.geometry.ndim == 2 and overlays.is_interlaced(picture):
        return Blur(impulse(options.geometry), 0.0, np.zeros_like(roles), Status.INTERLACED)
    if shortcut and (found := shortcut(picture, y, roles, options)):
        return found

    # 2 and 3. Alternate edges and kernel from coarse to fine, and then thin the kernel.
    guess = None if initial is None else torch.from_numpy(np.abs(initial))[None]
    bounded, clipped = _with_highlights(y, usable, (roles == CLIPPED) & (not paper))
    search = partial(pyramid.estimate, bounded, options.geometry, options.noise, clipped=clipped)
    estimate = search(pool, guess)

    # 4. Weigh the evidence for that kernel against no blur.
    trust, status = reliability.assess(picture, estimate)
    if retries and guess is None and reliability.deserves_another_try(estimate, status):
        rough = search(pool.part(0), boldness=2)
        # A kernel that grew from an impulse keeps too much weight there, which its square root
        # reduces.
        for start in (rough.kernel, rough.kernel.sqrt()):
            second = search(pool.part(0), start, boldness=0.25)  # more rounds, on all the edges
            assessed = reliability.assess(picture, second)
            better = status is not Status.OK or second.unexplained < estimate.unexplained
            if assessed[1] is Status.OK and better:
                estimate, (trust, status) = second, assessed
    if status is Status.SHARP:
        status = shared_check.of_sharpness(picture, is_sharp=True) or status
    if trust == 0:
        return Blur(impulse(options.geometry), 0.0, np.zeros_like(roles), status)
    return Blur(placed(estimate.kernel[0].double().numpy(), options), trust, roles, status)


def placed(kernel: np.ndarray, options: Options) -> np.ndarray:
    """The kernel at its `origin`, with a sum of one."""
    if options.origin == "start":
        kernel = moved(kernel, shift_to_origin(kernel, options.geometry))
    return kernel / kernel.sum()


def _with_highlights(
    y: np.ndarray, usable: np.ndarray, clipped: np.ndarray
) -> tuple[Tensor, Tensor | None]:
    """The `usable` picture with lower bounds at its saturated highlights; and their mask."""
    bounded = np.where(clipped, y, usable) if clipped.any() else usable
    if (blown := defects.blown(y)).any():
        white = np.fmax.reduce(bounded, tuple(range(1, y.ndim)), keepdims=True)
        bounded, clipped = np.where(blown, white, bounded), clipped | blown
    where = torch.from_numpy(clipped)[None] if clipped.any() else None
    return torch.from_numpy(bounded)[None], where


def sample_roles(y: np.ndarray, options: Options) -> np.ndarray:
    """What each sample is to the restoration: fitted, clipped, a margin, a rim or an outlier."""
    roles = np.zeros(y.shape, np.uint8)
    if options.noise == 0 or options.geometry.ndim == 1:  # level stretches are the signal there
        return roles
    contrast = float(level_and_contrast(torch.from_numpy(y)[None])[1])
    roles[defects.glitches(y, _GLITCH_HEIGHT * contrast, _GLITCH_SHARPNESS)] = OUTLIER
    if not options.geometry.circular:
        roles[sharp_rim(y)] = RIM
        roles[:, defects.margins(y).all(0)] = MARGIN
    picture = torch.from_numpy(y)[None]
    if options.geometry.ndim == 2 and not reliability.is_night(picture):  # streaks are sharp too
        roles[:, overlays.captions(picture)[0, 0].numpy()] = MARGIN
    roles[defects.clipped(np.where(roles > 0, np.nan, y) if roles.any() else y)] = CLIPPED
    return roles
