"""One problem under the edge prior. The numbered steps are those of docs/method.md."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rocotorch.applications.photo import streaks
from rocotorch.noise import defects
from rocotorch.pictures import overlays
from rocotorch.pictures.edges import finish, pyramid, reliability, scales
from rocotorch.pictures.edges.finish import Blur
from rocotorch.pictures.edges.restore import CLIPPED, FITTED, LIGHT, MARGIN, OUTLIER, RIM
from rocotorch.pictures.edges.statistics import level_and_contrast, sharp_rim
from rocotorch.results.status import Status
from rocotorch.solver.kernels import impulse, moved, shift_to_origin
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task

_GLITCH_HEIGHT = 0.3  # of the contrast; lower ones do not ring
_GLITCH_SHARPNESS = 8  # no blurred detail is this much above its surroundings
_MOST_CLIPPED = 0.2  # of the picture: beyond this it is white paper, whose edges are needed


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory that one problem's FFTs need."""
    return 300 * scales.REGIONS * math.prod(scales.region_shape(shape[1:], options.kernel_size))


def solve(task: Task) -> Solution:
    """Deblur `(C, *space)` data, by a known kernel or by one that is found."""
    # 5. Restore the picture, and go as far toward it as the kernel deserves.
    return finish.solution(task, find_blur(task._replace(pool=task.pool.part(0.4))))


def known_blur(y: np.ndarray, known: np.ndarray, options: Options) -> Blur:
    """The `Blur` of a known kernel, with a verdict on whether that kernel suits the data."""
    if abs(known.sum()) < 1e-6 * np.abs(known).sum():
        raise ValueError(
            "the kernel sums to zero, so y says nothing of x's levels; use prior='sparse'"
        )
    roles = _roles(y, options)
    if np.count_nonzero(known) == 1:
        return Blur(known, 1.0, roles * (roles == MARGIN), Status.OK)
    usable = np.where(roles > FITTED, np.nan, y) if roles.any() else y
    return Blur(known, 1.0, roles, reliability.judge_known(usable, known, options.noise))


def find_blur(task: Task) -> Blur:
    """Find the kernel of `(C, *space)` data, and how far to trust it. These are steps 1 to 4."""
    y, _, options, pool, known, initial, _ = task
    if known is not None:
        return known_blur(y, known, options)

    # 1. Set aside what no blur made.
    roles = _roles(y, options)
    paper = np.count_nonzero(roles == CLIPPED) > _MOST_CLIPPED * y.size
    usable = np.where(roles > (CLIPPED if paper else FITTED), np.nan, y) if roles.any() else y
    if not np.fmax.reduce(usable, None) > np.fmin.reduce(usable, None):
        return Blur(impulse(options.geometry), 0.0, np.zeros_like(roles), Status.NO_SIGNAL)

    picture = torch.from_numpy(usable)[None]
    if options.geometry.ndim == 2 and overlays.is_interlaced(picture):
        return Blur(impulse(options.geometry), 0.0, np.zeros_like(roles), Status.INTERLACED)
    if night := _from_streaks(picture, y, roles, options):
        return night

    # 2 and 3. Alternate edges and kernel from coarse to fine, and then thin the kernel.
    guess = None if initial is None else torch.from_numpy(np.abs(initial))[None]
    bounded, clipped = _with_highlights(y, usable, (roles == CLIPPED) & (not paper))
    search = partial(pyramid.estimate, bounded, options.geometry, options.noise, clipped=clipped)
    estimate = search(pool, guess)

    # 4. Weigh the evidence for that kernel against no blur.
    trust, status = reliability.judge(picture, estimate)
    if guess is None and reliability.deserves_another_try(estimate, status):
        rough = search(pool.part(0), boldness=2)
        # A kernel that grew from an impulse keeps too much weight there, which its root takes off.
        for start in (rough.kernel, rough.kernel.sqrt()):
            second = search(pool.part(0), start, boldness=0.25)  # more rounds, on all the edges
            judged = reliability.judge(picture, second)
            better = status is not Status.OK or second.unexplained < estimate.unexplained
            if judged[1] is Status.OK and better:
                estimate, (trust, status) = second, judged
    if trust == 0:
        return Blur(impulse(options.geometry), 0.0, np.zeros_like(roles), status)
    return Blur(_placed(estimate.kernel[0].double().numpy(), options), trust, roles, status)


def _from_streaks(
    picture: Tensor, y: np.ndarray, roles: np.ndarray, options: Options
) -> Blur | None:
    """The blur read from a night scene's light streaks, which would mislead the edges."""
    if options.geometry.ndim != 2 or not reliability.is_night(picture):
        return None
    streak = streaks.find(np.where(roles > CLIPPED, np.nan, y), options.kernel_size)
    if streak is None or (status := reliability.judge_streak(picture, streak)) is None:
        return None
    roles = np.where(streak.lit & (roles <= CLIPPED) & ~np.isnan(y), np.uint8(LIGHT), roles)
    return Blur(_placed(streak.kernel, options), 1.0, roles, status)


def _placed(kernel: np.ndarray, options: Options) -> np.ndarray:
    if options.origin == "start":
        kernel = moved(kernel, shift_to_origin(kernel, options.geometry))
    return kernel / kernel.sum()


def _with_highlights(
    y: np.ndarray, usable: np.ndarray, clipped: np.ndarray
) -> tuple[Tensor, Tensor | None]:
    """The `usable` picture with the least that its blown highlights can be, and where they are."""
    bounded = np.where(clipped, y, usable) if clipped.any() else usable
    if (blown := defects.blown(y)).any():
        white = np.fmax.reduce(bounded, tuple(range(1, y.ndim)), keepdims=True)
        bounded, clipped = np.where(blown, white, bounded), clipped | blown
    where = torch.from_numpy(clipped)[None] if clipped.any() else None
    return torch.from_numpy(bounded)[None], where


def _roles(y: np.ndarray, options: Options) -> np.ndarray:
    roles = np.zeros(y.shape, np.uint8)
    if options.noise == 0 or options.geometry.ndim == 1:  # level stretches are the signal there
        return roles
    contrast = float(level_and_contrast(torch.from_numpy(y)[None])[1])
    roles[defects.glitches(y, _GLITCH_HEIGHT * contrast, _GLITCH_SHARPNESS)] = OUTLIER
    if not options.geometry.circular:
        roles[sharp_rim(y)] = RIM
        roles[:, defects.margins(y).all(0)] = MARGIN
    roles[defects.clipped(np.where(roles > 0, np.nan, y) if roles.any() else y)] = CLIPPED
    return roles
