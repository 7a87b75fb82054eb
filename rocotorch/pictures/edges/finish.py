"""From a picture's kernel to its answer: step 5, which the solver and `Deconvolve` share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rocotorch.core.proximal import per_sample
from rocotorch.pictures.edges import lights
from rocotorch.pictures.edges.restore import (
    CLIPPED,
    FITTED,
    LIGHT,
    MARGIN,
    OUTLIER,
    iterations,
    may_hold,
    restore,
)
from rocotorch.results.status import Status
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.workers import WorkerPool


class Blur(NamedTuple):
    """What the search decides about a picture. No gradient flows through any of it."""

    kernel: np.ndarray
    trust: float  # the share of the way from the input to the restoration
    roles: np.ndarray  # of the samples
    status: Status
    zoom: float = 1.0  # for ink: that of the largest copy on which the kernel holds


class Finished(NamedTuple):
    """Deblurred pictures. The first four fields are `(B, C, *space)`, and the rest `(B,)`."""

    signal: Tensor
    fit: Tensor
    fitted: Tensor  # true at the samples that the fit used
    outliers: Tensor
    noise: Tensor
    converged: Tensor
    night: Tensor  # true where the lights were restored apart


def finish(
    y: Tensor,
    kernel: Tensor,
    roles: Tensor,
    trust: Tensor | None,
    options: Options,
    pool: WorkerPool | None = None,
    restore_lights: Callable[..., tuple[Tensor, Tensor]] = lights.restore_batch,
) -> Finished:
    """Restore the pictures, with each sample treated as its role says. It is differentiable.

    A known kernel has no `trust`. Margins come back as they were.
    """
    usable = y.masked_fill(unusable, torch.nan) if may_hold(unusable := roles > CLIPPED) else y
    night = roles.flatten(1).amax(1) == LIGHT
    signal, fit, *rest = restore(usable, kernel, options, trust, roles == CLIPPED, night, pool)
    if may_hold(margin := roles == MARGIN):
        gain = per_sample(kernel.flatten(1).sum(1), y)
        signal = torch.where(margin, y.nan_to_num() / gain, signal)
    if trust is not None and may_hold(night):
        held = [part.detach() for part in (y, roles == LIGHT, signal, fit, kernel)]
        sharp, blurred = restore_lights(*held, options.origin)
        signal, fit = signal + sharp, fit + blurred
    return Finished(signal, fit, roles == FITTED, roles == OUTLIER, rest[0], rest[1], night)


@torch.no_grad()
def solution(task: Task, blur: Blur) -> Solution:
    """One problem's `finish`, as a `Solution`."""
    y, roles = torch.from_numpy(task.y)[None], torch.from_numpy(blur.roles)[None]
    trust = y.new_tensor([blur.trust]) if task.known is None else None
    whole = finish(
        y, y.new_tensor(blur.kernel)[None], roles, trust, task.options, task.pool.part(0.6)
    )
    signal, fit, fitted, outliers, noise, converged, night = (part[0].numpy() for part in whole)
    return Solution(
        signal=signal,
        kernel=blur.kernel,
        reconstruction=fit,
        baseline=np.zeros(()),
        noise=float(noise),
        iterations=iterations(task.options),
        converged=bool(converged),
        status=blur.status,
        outliers=outliers,
        weight=fitted if blur.roles.any() else None,
        route="streaks" if night else "",
    )
