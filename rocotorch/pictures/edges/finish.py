"""From a picture's kernel to its answer. The classic solver and `Deconvolve` share this."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from rocotorch.solver.route import Route, Sized, never
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.workers import WorkerPool


class Blur(NamedTuple):
    """What the search decides about a picture. No gradient flows through any of it."""

    kernel: np.ndarray
    trust: float  # the weight of the restoration against the input
    roles: np.ndarray  # of the samples
    status: Status
    zoom: float = 1.0  # of the largest copy of the picture on which the kernel is accurate
    method: int = 0  # which of a route's restorations suits the picture


class Blurs(NamedTuple):
    """The same for a batch, as tensors. Known kernels have no `trust`."""

    kernel: Tensor
    trust: Tensor | None
    roles: Tensor
    zoom: Tensor
    method: Tensor


class Finished(NamedTuple):
    """Deblurred pictures. The fields from `noise` to `iterations` are `(B,)`."""

    signal: Tensor
    fit: Tensor
    fitted: Tensor  # true at the samples that the fit used
    outliers: Tensor
    noise: Tensor
    converged: Tensor
    night: Tensor  # true where the lights were restored apart
    iterations: Tensor
    baseline: Tensor  # which broadcasts against the fit


def restored(
    y: Tensor,
    blurs: Blurs,
    options: Options,
    pool: WorkerPool | None = None,
    restore_lights: Callable[..., tuple[Tensor, Tensor]] = lights.restore_batch,
) -> Finished:
    """Restore the pictures, with each sample treated as its role says. It is differentiable.

    Margins and captions come back as they were.
    """
    kernel, trust, roles = blurs[:3]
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
    steps, masks = (
        torch.full_like(rest[0], iterations(options)),
        (roles == FITTED, roles == OUTLIER),
    )
    return Finished(
        signal, fit, *masks, rest[0], rest[1], night, steps, torch.zeros_like(fit[:, :1])
    )


@torch.no_grad()
def solution(task: Task, blur: Blur, restoration: Callable[..., Finished]) -> Solution:
    """One problem's `restoration`, as a `Solution`."""
    y, roles = torch.from_numpy(task.y)[None], torch.from_numpy(blur.roles)[None]
    kernel, trust, zoom, method = (y.new_tensor(part)[None] for part in (*blur[:2], *blur[4:]))
    blurs = Blurs(kernel, trust if task.known is None else None, roles, zoom, method)
    found: Any = Finished(
        *(part[0] for part in restoration(y, blurs, task.options, task.pool.part(0.6)))
    )
    return Solution(
        signal=found.signal.numpy(),
        kernel=blur.kernel,
        reconstruction=found.fit.numpy(),
        baseline=found.baseline.numpy(),
        noise=float(found.noise),
        iterations=int(found.iterations),
        converged=bool(found.converged),
        status=blur.status,
        outliers=found.outliers.numpy(),
        weight=found.fitted.numpy() if blur.roles.any() else None,
        route="streaks" if found.night else "",
    )


def picture_route(
    prior: str,
    find_blur: Callable[[Task], Blur],
    restoration: Callable[..., Finished],
    size: Callable[[Task], Sized],
    run_bytes: Callable[..., int],
) -> Route:
    """The route of this `prior`, which is a search for the blur and then a restoration."""

    def solve(task: Task) -> Solution:
        return solution(task, find_blur(task._replace(pool=task.pool.part(0.4))), restoration)

    return Route(
        prior,
        lambda task: task.options.prior == prior,
        solve,
        run_bytes,
        size,
        is_brief=never,
        compiles=False,
        find_blur=find_blur,
        restore=restoration,
    )
