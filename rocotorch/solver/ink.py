"""`prior="ink"`: print, handwriting and codes, by the untrained layers of `preset="text"`.

The layers find a kernel of up to about 15 taps. A longer one is found on a shrunk copy of the page,
and refined on larger and larger copies.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rocotorch.core import taps
from rocotorch.core.operators import last_axes
from rocotorch.results.result import Result
from rocotorch.results.status import Status
from rocotorch.solver import sizing, tiling
from rocotorch.solver.edges.finish import Blur
from rocotorch.solver.edges.restore import FITTED, RIM
from rocotorch.solver.edges.scales import shrunk
from rocotorch.solver.edges.statistics import sharp_rim
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.workers import WorkerPool
from rocotorch.unrolled import assembly
from rocotorch.unrolled.layer import Layer
from rocotorch.unrolled.network import Network
from rocotorch.unrolled.settings import Settings

_FIRST_WINDOW = 17  # taps; in a wider one, the first kernel is too far from any shake
_PROBE = 25  # taps of the window in which a shake's size is measured
_ZOOM = 1.5  # from each copy to the next
_ENOUGH = 2**18  # samples to find a kernel on: several lines of any print
_BYTES_PER_SAMPLE = 300


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory that the layers need for one page."""
    return _BYTES_PER_SAMPLE * math.prod(shape[1:])


def network(options: Options, pool: WorkerPool | None = None) -> Network:
    """The layers for these options. With a `pool`, Ctrl-C stops them."""
    names = "starts", "noise", "boundary", "origin", "nonnegative", "nonnegative_kernel"
    shared = {name: getattr(options, name) for name in names}
    settings = Settings.of(options.kernel_size, preset="text", **shared)
    layer = Layer(assembly.parts(settings, rho=options.rho))
    if pool is not None:
        layer.register_forward_pre_hook(lambda *_: pool.check())
    whole = Network(assembly.plan(settings))
    whole.layers = [layer] * (options.max_iter or assembly.usual(settings).depth or 1)
    return whole


@torch.no_grad()
def solve(task: Task) -> Solution:
    """Deblur `(C, *space)` data, by a known kernel or by one that is found."""
    blur, y = find_blur(task), torch.from_numpy(task.y)[None]
    usable = y.masked_fill(torch.from_numpy(blur.roles == RIM), torch.nan)
    found = network(task.options, task.pool).solve(usable, blur.kernel)
    signal = found.signal * found.kernel.norm() / np.linalg.norm(blur.kernel)  # at its own scale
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


@torch.no_grad()
def find_blur(task: Task) -> Blur:
    """The page's kernel, with its verdict; and any sharp rim, which no blur made."""
    rim, options = sharp_rim(task.y), task.options
    roles = np.where(rim, RIM, FITTED).astype(np.uint8)
    if task.known is not None:
        return Blur(task.known, 1.0, roles, Status.OK)
    page = torch.from_numpy(np.where(rim, np.nan, task.y))[None]
    widest = max(options.kernel_size)
    shrinks = task.initial is None and options.nonnegative_kernel and widest > _FIRST_WINDOW
    first = _FIRST_WINDOW / widest if shrinks else 1.0
    zooms = np.geomspace(first, 1, 1 + math.ceil(math.log(1 / first, _ZOOM)))
    found, previous = None, first
    for zoom in zooms.tolist():
        sizes = tuple(min(math.ceil(zoom * k) | 1, k) for k in options.kernel_size)
        guess = (
            task.initial if found is None else taps.resampled(found.kernel, sizes, zoom / previous)
        )
        found, previous = _on_copy(page, zoom, sizes, guess, task), zoom
        task.pool.advance(0.7 / len(zooms))
    assert found is not None
    return Blur(found.kernel[0].double().numpy(), 1.0, roles, found.status[0])


def find_size(task: Task) -> sizing.Found:
    """The span of the shake that the layers find on a small copy."""
    page = torch.from_numpy(np.where(sharp_rim(task.y), np.nan, task.y))[None]

    def estimate(zoom: float, sizes: tuple[int, ...]) -> np.ndarray:
        return _on_copy(page, zoom, sizes, None, task).kernel[0].abs().numpy()

    with torch.no_grad():
        return sizing.by_probes(estimate, task.y.shape[1:], _PROBE)


def _on_copy(
    page: Tensor, zoom: float, sizes: tuple[int, ...], guess: object, task: Task
) -> Result[Tensor]:
    """The layers' result on the page shrunk by `zoom`; if that is large, on its busiest part."""
    options = replace(task.options, kernel_size=sizes)
    if zoom < 1:
        space = [max(round(zoom * n), k) for n, k in zip(page.shape[2:], sizes, strict=True)]
        page = shrunk(page.transpose(0, 1), space).transpose(0, 1)
        options = replace(options, noise="auto")
    if page[0, 0].numel() > 2 * _ENOUGH:
        side = max(round(_ENOUGH ** (1 / len(sizes))), 6 * max(sizes))
        windows = tiling.windows(page.shape[2:], [min(n, side) for n in page.shape[2:]])
        parts = [page[last_axes(window)] for window in windows]
        page = max(parts, key=lambda part: float(part.diff(dim=-1).square().nansum()))
        options = replace(options, boundary="open")
    return network(options, task.pool).solve(page, initial_kernel=guess)
