"""The route for print, handwriting and codes: `prior="ink"`.

It tries three methods, from the most specific to the most general: the ink layers, the print
network, and the search by edges. It stops once the best answer so far passes its reliability check.
The networks find a kernel of up to about 15 taps, so a longer one is sought on shrunk copies.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rocotorch.applications.text import copies
from rocotorch.applications.text.copies import EDGES, INK, PRINT, ZOOM_STEP, scaled
from rocotorch.applications.text.reliability import SOFTEST_PRINT
from rocotorch.core import taps
from rocotorch.metrics import kernel_cosine
from rocotorch.pictures import sizing
from rocotorch.pictures.edges import finish, search
from rocotorch.pictures.edges.finish import Blur, Blurs, Finished
from rocotorch.pictures.edges.restore import FITTED, RIM
from rocotorch.pictures.edges.statistics import sharp_rim
from rocotorch.pictures.reliability import edge_softness
from rocotorch.results.status import Status
from rocotorch.solver.options import Options
from rocotorch.solver.route import Sized, Sizes
from rocotorch.solver.solution import Task
from rocotorch.solver.workers import WorkerPool
from rocotorch.unrolled import description

_NETWORK_WINDOW = 17  # taps; in a wider one, the first kernel is too far from any blur
_PRINT_REACH = 10  # taps from the centre: a longer known kernel is restored on a smaller copy
_RANKING_WINDOW = 41  # taps, on the copy that ranks the kernels
_EDGE_SEARCH_PIXELS = 1_500_000  # a larger page is shrunk for that search, and gets one try
_AGREEING_COSINE = 0.9  # two methods seldom agree this well on a wrong kernel
_FAILED_TRUST = 0.3  # when no kernel sharpens the page, the answer stays near the input
_SMALLEST_PAGE = 48  # pixels a side; a single digit is too small for the other two methods
_MOST_COPIES = 5  # they span a factor of four, and the window is seldom that much too large
_BYTES_PER_SAMPLE = 300


class _Candidate(NamedTuple):
    method: int
    kernel: Tensor  # (1, *size), on its own copy
    zoom: float
    status: Status
    blur: Blur | None = None  # from the search by edges


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory that the networks need for one page. A large one is solved in tiles."""
    return _BYTES_PER_SAMPLE * min(math.prod(shape[1:]), _EDGE_SEARCH_PIXELS)


@torch.no_grad()
def find_size(task: Task) -> Sized:
    """The size of a short blur, at the finest scale that shows it; or else `sizing.of_blur`."""
    if not task.options.nonnegative_kernel:
        raise ValueError("the size of a signed kernel cannot be found for ink; give kernel_size")
    page, space = _usable(task)[0], task.y.shape[1:]
    window = tuple(min(_NETWORK_WINDOW, (n - 1) // 2 | 1) for n in space)
    task = task._replace(options=replace(task.options, kernel_size=window))
    zooms = (1, 0.5) if min(space) > 16 * _NETWORK_WINDOW else (1,)
    for zoom, method in itertools.product(zooms, (INK, PRINT) if _is_photograph(task) else (INK,)):
        found = _on_copy(method, page, zoom, window, None, task)
        reach = sizing.reach(found.kernel[0].numpy())
        if found.status.reliable and 2 * reach + 1 < _NETWORK_WINDOW:
            return tuple(min(int((2 * reach + 3) / zoom) | 1, n) for n in space), None
    return tuple(np.maximum(sizing.of_blur(task)[0], window).tolist()), None


@torch.no_grad()
def find_blur(task: Task) -> Blur:
    """The page's kernel and its status, and the method that is to restore it."""
    (page, roles), sizes = _usable(task), task.options.kernel_size
    best = _by_network(INK, page, task)
    task.pool.advance(0.3)
    if _is_photograph(task):
        best = (_confirmed if best.status.reliable else _best_of_all)(best, page, task)
    if best.blur:
        return best.blur._replace(method=EDGES)
    kernel = best.kernel if best.zoom == 1 else _at_zoom(best, sizes, 1)
    taps_found = kernel[0].double().numpy() if task.known is None else task.known
    return Blur(taps_found, 1.0, roles, best.status, best.zoom, best.method)


def restored(
    y: Tensor,
    blurs: Blurs,
    options: Options,
    pool: WorkerPool | None = None,
    *lights: Callable[..., Any],
) -> Finished:
    """Restore each page by the method that was chosen for it. It is differentiable."""
    pages = []
    for i in range(len(y)):
        method, zoom = int(blurs.method[i]), float(blurs.zoom[i])
        parts: list[Any] = [None if part is None else part[i : i + 1] for part in blurs]
        page, blur = y[i : i + 1], Blurs(*parts)
        if method == EDGES:
            whole = finish.restored(
                page, blur, replace(options, prior="edges", max_iter=None), pool, *lights
            )
            pages.append(
                whole._replace(converged=torch.ones_like(whole.converged), baseline=0 * whole.fit)
            )
            continue
        usable = page.masked_fill(blur.roles == RIM, torch.nan)
        found = copies.restored(method, usable, blur.kernel, zoom, options, pool)
        is_done = torch.ones_like(found.converged)  # a network has no stopping rule to miss
        masks = blur.roles == FITTED, torch.zeros_like(found.outliers)
        pages.append(
            Finished(
                found.signal,
                found.reconstruction,
                *masks,
                found.noise,
                is_done,
                ~is_done,
                found.iterations,
                found.baseline,
            )
        )
    return pages[0] if len(pages) == 1 else Finished(*map(torch.cat, zip(*pages, strict=True)))


def _usable(task: Task) -> tuple[Tensor, np.ndarray]:
    """The page without any sharp rim, which no blur made; and the roles of its samples."""
    rim = sharp_rim(task.y)
    page = torch.from_numpy(np.where(rim, np.nan, task.y) if rim.any() else task.y)[None]
    return page, np.where(rim, np.uint8(RIM), np.uint8(FITTED))


def _is_photograph(task: Task) -> bool:
    """Whether the task is a camera's blur of a whole picture, which the other two methods need."""
    options, space = task.options, task.y.shape[1:]
    is_plane = len(space) == 2 and min(options.kernel_size) > 1 and min(space) >= _SMALLEST_PAGE
    return is_plane and options.nonnegative_kernel and not options.nonnegative


def _confirmed(by_ink: _Candidate, page: Tensor, task: Task) -> _Candidate:
    """The ink layers' reliable answer, unless the print network finds another and better kernel.

    On a label that lies on a dark surface, a wrong kernel can pass the ink layers' own check.
    """
    if task.known is not None or not _fits_window(task):
        return by_ink
    by_print = _by_network(PRINT, page, task)
    agree = kernel_cosine(by_ink.kernel[0], by_print.kernel[0]) > _AGREEING_COSINE
    if agree or not by_print.status.reliable:
        return by_ink
    return min(by_ink, by_print, key=lambda each: _softness(each, page, task))


def _best_of_all(by_ink: _Candidate, page: Tensor, task: Task) -> _Candidate:
    """The answer of the method that suits the page, when the ink layers' own is in doubt."""
    by_print = _by_network(PRINT, page, task)
    task.pool.advance(0.3)
    if by_print.status.reliable and (
        _fits_window(task) or _softness(by_print, page, task) < SOFTEST_PRINT
    ):
        return by_print
    by_edges = _by_edges(page, task)
    if by_edges.status is Status.OK or task.known is not None:
        return by_edges
    # No kernel is certain. The ink layers would then break strokes into dots, so the print network
    # restores the page, under the kernel that leaves it sharpest.
    candidates = [_for_print(each, task) for each in (by_ink, by_print, by_edges)]
    softness = [_softness(each, page, task) for each in candidates]
    if min(softness) < SOFTEST_PRINT:
        return candidates[int(np.argmin(softness))]
    assert by_edges.blur is not None
    return by_edges._replace(
        blur=by_edges.blur._replace(trust=min(by_edges.blur.trust, _FAILED_TRUST))
    )


def _for_print(found: _Candidate, task: Task) -> _Candidate:
    """A doubtful kernel, on a copy where it is short enough for the print network."""
    zoom = found.zoom * min(_PRINT_REACH / max(sizing.reach(found.kernel[0].numpy()), 1), 1)
    kernel = _at_zoom(found, scaled(task.options.kernel_size, zoom), zoom)
    return _Candidate(PRINT, kernel, zoom, Status.AMBIGUOUS)


def _softness(found: _Candidate, page: Tensor, task: Task) -> float:
    """The `edge_softness` of the ranking copy, after the print network under this kernel."""
    zoom, copy, options = _ranking_copy(page, task)
    kernel = _at_zoom(found, options.kernel_size, zoom).to(copy)
    answer = copies.restored(PRINT, copy, kernel, min(found.zoom / zoom, 1), options, task.pool)
    return float(edge_softness(answer.signal))


def _ranking_copy(page: Tensor, task: Task) -> tuple[float, Tensor, Options]:
    """The zoom, the copy and its options, on which all kernels are compared."""
    zoom = min(_RANKING_WINDOW / max(task.options.kernel_size), 1)
    sizes = scaled(task.options.kernel_size, zoom)
    return zoom, *copies.excerpt(page, zoom, replace(task.options, kernel_size=sizes))


def _fits_window(task: Task) -> bool:
    """Whether the networks can work at full size."""
    is_guided = task.known is not None or task.initial is not None
    is_short = max(task.options.kernel_size) <= _NETWORK_WINDOW
    return is_guided or is_short or not task.options.nonnegative_kernel


def _by_network(method: int, page: Tensor, task: Task) -> _Candidate:
    if _fits_window(task):
        return _on_copy(method, page, 1, task.options.kernel_size, task.initial, task)
    return _across_scales(method, page, task)


def _on_copy(
    method: int, page: Tensor, zoom: float, sizes: Sizes, guess: Any, task: Task
) -> _Candidate:
    copy, options = copies.excerpt(page, zoom, replace(task.options, kernel_size=sizes))
    found = copies.network(method, options, task.pool, copy).solve(
        copy, task.known, initial_kernel=guess
    )
    return _Candidate(method, found.kernel, zoom, found.status[0])


def _across_scales(method: int, page: Tensor, task: Task) -> _Candidate:
    """The best kernel in a small window on any copy, refined on larger copies while that helps."""
    sizes = task.options.kernel_size
    first = _NETWORK_WINDOW / max(sizes)
    count = 1 + math.ceil(-math.log(first, ZOOM_STEP))
    zooms = np.geomspace(first, 1, count).tolist()[:_MOST_COPIES]
    found = [_on_copy(method, page, zoom, scaled(sizes, first), None, task) for zoom in zooms]
    if method == PRINT:
        best = min(found, key=lambda each: _softness(each, page, task))
    else:
        best = _shortest_as_ink(found, page, task)
    while best.zoom < 1 and method == INK:
        zoom = min(best.zoom * ZOOM_STEP, 1)
        span = (2 * sizing.reach(best.kernel[0].numpy()) + 3) / best.zoom
        window = scaled(np.minimum(int(span) | 1, sizes), zoom)
        larger = _on_copy(method, page, zoom, window, _at_zoom(best, window, zoom), task)
        if _shortest_as_ink([best, larger], page, task) is best:
            break
        best = larger
    return best._replace(kernel=_at_zoom(best, sizes, 1)) if best.zoom == 1 else best


def _by_edges(page: Tensor, task: Task) -> _Candidate:
    options = replace(task.options, prior="edges", max_iter=None)
    zoom = (_EDGE_SEARCH_PIXELS / page[0, 0].numel()) ** 0.5
    if zoom >= 1 or task.known is not None or task.initial is not None:
        blur = search.find_blur(task._replace(options=options, pool=task.pool.part(0)))
    else:
        copy, small = copies.smaller(
            page, zoom, replace(options, kernel_size=scaled(options.kernel_size, zoom))
        )
        blur = search.find_blur(
            Task(copy[0].numpy(), task.precision, small, task.pool.part(0)), retries=False
        )
        kernel = taps.resampled(torch.from_numpy(blur.kernel)[None], options.kernel_size, 1 / zoom)
        blur = blur._replace(kernel=kernel[0].numpy(), roles=_usable(task)[1])
    return _Candidate(EDGES, page.new_tensor(blur.kernel)[None], 1, blur.status, blur)


def _shortest_as_ink(candidates: list[_Candidate], page: Tensor, task: Task) -> _Candidate:
    """The kernel under which the page has the shortest description as ink."""
    zoom, copy, options = _ranking_copy(page, task)
    layers = copies.network(INK, options, task.pool, copy)

    def length(found: _Candidate) -> float:
        start = layers.start(copy, _at_zoom(found, options.kernel_size, zoom).to(copy))
        return float(description.length(torch.nn.Sequential(*layers.layers)(start)))

    return min(candidates, key=length)


def _at_zoom(found: _Candidate, sizes: Sizes, zoom: float) -> Tensor:
    return taps.resampled(found.kernel, sizes, zoom / found.zoom)


ROUTE = finish.picture_route("ink", find_blur, restored, find_size, run_bytes)
