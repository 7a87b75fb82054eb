"""`prior="ink"`: print, handwriting and codes, by the untrained layers of `preset="text"`.

The layers find a kernel of up to about 15 taps. A longer one is sought on shrunk copies of the
page. The one that describes the page best is then refined on larger ones, while that improves it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.applications.events import sizing
from rocotorch.applications.events.sizing import Sizes
from rocotorch.applications.text import ink_layers
from rocotorch.core import taps
from rocotorch.core.operators import last_axes
from rocotorch.pictures.edges.finish import Blur
from rocotorch.pictures.edges.restore import FITTED, RIM
from rocotorch.pictures.edges.scales import shrunk
from rocotorch.pictures.edges.statistics import sharp_rim
from rocotorch.results.result import Result
from rocotorch.results.status import Status
from rocotorch.solver import tiling
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.workers import WorkerPool
from rocotorch.unrolled import assembly, description
from rocotorch.unrolled.layer import Layer
from rocotorch.unrolled.network import Network
from rocotorch.unrolled.settings import Settings

_WINDOW = 17  # taps; in a wider one, the first kernel is too far from any shake
_ZOOM = 2**0.5  # from each copy to the next; a shake is found on about two of them
_JUDGED_WINDOW = 71  # taps, on the copy that ranks the kernels
_LONGEST_SHAKE = 0.19  # of the page's side
_LOST_LIGHT = 0.01  # a shake's faint ends
_ENOUGH = 300**2  # samples to find a kernel on: several lines of any print
_BYTES_PER_SAMPLE = 300
_INTERPOLATIONS = {1: "linear", 2: "bicubic", 3: "trilinear"}


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory that the layers need for one page."""
    return _BYTES_PER_SAMPLE * math.prod(shape[1:])


def network(options: Options, pool: WorkerPool | None = None) -> Network:
    """The layers for these options. With a `pool`, Ctrl-C stops them."""
    names = "starts", "noise", "boundary", "origin", "nonnegative", "nonnegative_kernel"
    shared = {name: getattr(options, name) for name in names}
    settings = Settings(options.kernel_size, "tangent", preset="text", **shared)
    defaults = ink_layers.defaults(settings)
    layer = Layer(assembly.parts(settings, defaults, rho=options.rho))
    if pool is not None:
        layer.register_forward_pre_hook(lambda *_: pool.check())
    whole = Network(ink_layers.plan(settings))
    whole.layers = [layer] * (options.max_iter or defaults.depth or 1)
    return whole


@torch.no_grad()
def solve(task: Task) -> Solution:
    """Deblur `(C, *space)` data, by a known kernel or by one that is found."""
    blur, y = find_blur(task._replace(pool=task.pool.part(0.7))), torch.from_numpy(task.y)[None]
    page, kernel = usable(y, blur.roles[None]), y.new_tensor(blur.kernel)[None]
    found = restored(page, kernel, blur.zoom, task.options, task.pool)
    signal = found.signal * found.kernel.norm() / kernel.norm()  # at the kernel's own scale
    return Solution(
        signal=signal[0].numpy(),
        kernel=blur.kernel,
        reconstruction=found.reconstruction[0].numpy(),
        baseline=found.baseline[0].numpy(),
        noise=float(found.noise),
        iterations=int(found.iterations),
        converged=True,  # it has a fixed depth, and no stopping rule to miss
        status=blur.status if task.known is None else found.status[0],
        weight=blur.roles == FITTED if blur.roles.any() else None,
    )


def restored(
    page: Tensor, kernel: Tensor, zoom: float, options: Options, pool: WorkerPool | None = None
) -> Result[Tensor]:
    """Pages deblurred by kernels that hold at this `zoom`. It is differentiable.

    Below full size, it works on a still smaller copy. The errors in a kernel's finest detail would
    break the strokes up into specks.
    """
    if zoom == 1:
        return network(options, pool).solve(page, kernel)
    zoom = zoom / _ZOOM
    sizes = _scaled(options.kernel_size, zoom)
    copy, options = _shrunk(page, zoom, replace(options, kernel_size=sizes))
    found = network(options, pool).solve(copy, taps.resampled(kernel, sizes, zoom))
    enlarge = partial(F.interpolate, size=page.shape[2:], mode=_INTERPOLATIONS[len(sizes)])
    parts: Any = {
        name: enlarge(getattr(found, name)) for name in ("signal", "reconstruction", "baseline")
    }
    return replace(found, **parts, kernel=kernel, outliers=torch.zeros_like(page, dtype=torch.bool))


def usable(y: Tensor, roles: Any) -> Tensor:
    """The pages without their sharp rims, which no blur made."""
    return y.masked_fill(torch.as_tensor(roles) == RIM, torch.nan)


@torch.no_grad()
def find_blur(task: Task) -> Blur:
    """The page's kernel, with its verdict and its rim."""
    options, roles = task.options, np.where(sharp_rim(task.y), RIM, FITTED).astype(np.uint8)
    if task.known is not None:
        return Blur(task.known, 1.0, roles, Status.OK)
    page, sizes = usable(torch.from_numpy(task.y)[None], roles[None]), options.kernel_size
    if task.initial is not None or not options.nonnegative_kernel or max(sizes) <= _WINDOW:
        best = _on_copy(page, 1.0, sizes, task.initial, task)
        return Blur(best.kernel[0].double().numpy(), 1.0, roles, best.status)
    best, length = _search(page, task)
    while best.zoom < 1:
        zoom = min(best.zoom * _ZOOM, 1)
        window = _scaled(np.minimum(_span(best), sizes), zoom)
        larger = _on_copy(page, zoom, window, _at_zoom(best, window, zoom), task)
        if (shorter := _length(page, larger, task)) >= length:
            break
        best, length = larger, shorter
    return Blur(_at_zoom(best, sizes, 1)[0].double().numpy(), 1.0, roles, best.status, best.zoom)


@torch.no_grad()
def find_size(task: Task) -> sizing.Found:
    """The span of the shake that describes the page best."""
    page, space = usable(torch.from_numpy(task.y)[None], RIM * sharp_rim(task.y)), task.y.shape[1:]
    longest = max(int(_LONGEST_SHAKE * min(space)) | 1, _WINDOW)
    sizes = tuple(min(longest, (n - 1) // 2 | 1) for n in space)
    if not task.options.nonnegative_kernel:
        raise ValueError("the size of a signed kernel cannot be found for ink; give kernel_size")
    best, _ = _search(page, task._replace(options=replace(task.options, kernel_size=sizes)))
    return tuple(np.minimum(_span(best), sizes).tolist()), None


class _Found(NamedTuple):
    kernel: Tensor
    zoom: float  # of the copy on which it was found
    status: Status


def _search(page: Tensor, task: Task) -> tuple[_Found, float]:
    """The best of the kernels in a small window on each copy, and its description's length."""
    sizes = task.options.kernel_size
    first = min(_WINDOW / max(sizes), 1)
    zooms = np.geomspace(first, 1, 1 + math.ceil(-math.log(first, _ZOOM))).tolist()
    windows = [(zoom, _scaled(sizes, first)) for zoom in zooms]
    if first == 1:  # a page too small to shrink may still have a short shake
        windows += [(1.0, _scaled(sizes, share)) for share in (0.5, 0.25)]
    scored = []
    for zoom, window in windows:
        found = _on_copy(page, zoom, window, None, task)
        scored.append((found, _length(page, found, task)))
        task.pool.advance(0.7 / len(windows))
    return min(scored, key=lambda pair: pair[1])


def _on_copy(page: Tensor, zoom: float, sizes: Sizes, guess: Any, task: Task) -> _Found:
    copy, options = _copy(page, zoom, replace(task.options, kernel_size=sizes))
    result = network(options, task.pool).solve(copy, initial_kernel=guess)
    return _Found(result.kernel, zoom, result.status[0])


def _length(page: Tensor, found: _Found, task: Task) -> float:
    """The length of the page's description under this kernel, on one copy for all kernels."""
    zoom = min(_JUDGED_WINDOW / max(task.options.kernel_size), 1)
    sizes = _scaled(task.options.kernel_size, zoom)
    copy, options = _copy(page, zoom, replace(task.options, kernel_size=sizes))
    layers = network(options, task.pool)
    state = layers.start(copy, _at_zoom(found, sizes, zoom))
    return float(description.length(torch.nn.Sequential(*layers.layers)(state)))


def _copy(page: Tensor, zoom: float, options: Options) -> tuple[Tensor, Options]:
    """The page shrunk by `zoom`, or if that is large its busiest part; and the options for it."""
    sizes, (page, options) = options.kernel_size, _shrunk(page, zoom, options)
    if page[0, 0].numel() > 1.5 * _ENOUGH:
        side = max(round(_ENOUGH ** (1 / len(sizes))), 4 * max(sizes))
        windows = tiling.windows(page.shape[2:], [min(n, side) for n in page.shape[2:]])
        parts = [page[last_axes(window)] for window in windows]
        page = max(parts, key=lambda part: float(part.diff(dim=-1).square().nansum()))
        options = replace(options, boundary="open")
    return page, options


def _shrunk(page: Tensor, zoom: float, options: Options) -> tuple[Tensor, Options]:
    if zoom == 1:
        return page, options
    pairs = zip(page.shape[2:], options.kernel_size, strict=True)
    space = [max(round(zoom * n), k) for n, k in pairs]
    return shrunk(page.flatten(0, 1)[:, None], space).reshape(*page.shape[:2], *space), replace(
        options, noise="auto"
    )


def _scaled(sizes: Any, zoom: float) -> Sizes:
    return tuple(min(math.ceil(zoom * k - 1e-9) | 1, int(k)) for k in sizes)


def _at_zoom(found: _Found, sizes: Sizes, zoom: float) -> Tensor:
    return taps.resampled(found.kernel, sizes, zoom / found.zoom)


def _span(found: _Found) -> Sizes:
    """An odd, square window on the page that holds this shake with room to spare."""
    kernel = found.kernel[0].numpy()
    spans = zip(sizing.spans(kernel, _LOST_LIGHT), kernel.shape, strict=True)
    reach = max(max(n // 2 - span.start, span.stop - 1 - n // 2) for span, n in spans)
    return (int((2 * reach + 3) / found.zoom) | 1,) * kernel.ndim
