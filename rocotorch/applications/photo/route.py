"""The route for photographs: a kernel from the edges or from light streaks, then a restoration."""

import numpy as np
import torch
from torch import Tensor

from rocotorch.applications.photo import streaks
from rocotorch.noise.level import of_pictures
from rocotorch.pictures import sizing
from rocotorch.pictures.edges import finish, reliability, search
from rocotorch.pictures.edges.finish import Blur
from rocotorch.pictures.edges.restore import CLIPPED, LIGHT
from rocotorch.pictures.edges.scales import regions_at
from rocotorch.pictures.edges.statistics import sharpness, standardized
from rocotorch.results.status import Status
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Task

_STRAIGHT = 0.9  # fraction of a streak's symmetry; a row of tube lamps would look the same
_STREAK_CUT_OFF = 0.05  # a streak has no noise around it, so even this fraction at the rim is real


def find_blur(task: Task) -> Blur:
    """The kernel of `(C, *space)` data, and how far to trust it."""
    return search.find_blur(task, _from_streaks)


def _from_streaks(
    picture: Tensor, y: np.ndarray, roles: np.ndarray, options: Options
) -> Blur | None:
    """The blur read from a night scene's light streaks, which would mislead the edges."""
    if options.geometry.ndim != 2 or not reliability.is_night(picture):
        return None
    streak = streaks.find(np.where(roles > CLIPPED, np.nan, y), options.kernel_size)
    if streak is None or (status := _streak_status(picture, streak)) is None:
        return None
    roles = np.where(streak.lit & (roles <= CLIPPED) & ~np.isnan(y), np.uint8(LIGHT), roles)
    return Blur(search.placed(streak.kernel, options), 1.0, roles, status)


def _streak_status(picture: Tensor, streak: streaks.Streak) -> Status | None:
    """The status of a kernel that was read from lights; None if they are not streaks."""
    if streak.symmetry > _STRAIGHT:
        unlit = picture.mean(1, keepdim=True).masked_fill(torch.from_numpy(streak.lit), torch.nan)
        unlit = standardized(unlit)
        regions = regions_at(1, unlit, None, streak.kernel.shape, "open")
        if (rest := sharpness(regions, of_pictures(unlit, "auto"))) > reliability.BLURRED:
            return None if rest > reliability.CLEARLY_SHARP else Status.AMBIGUOUS
    return Status.TRUNCATED if streak.cut_off > _STREAK_CUT_OFF else Status.OK


ROUTE = finish.picture_route("edges", find_blur, finish.restored, sizing.of_blur, search.run_bytes)
