"""Running the text networks on shrunk copies of a page, on which its blur fits their window."""

import functools
import math
from dataclasses import replace
from importlib import resources
from typing import Any

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rocotorch.applications.text import ink_layers, print_layers
from rocotorch.core import regions, taps
from rocotorch.pictures import blending
from rocotorch.pictures.edges.scales import shrunk
from rocotorch.results.result import Result
from rocotorch.solver.options import Options
from rocotorch.solver.route import Sizes
from rocotorch.solver.workers import WorkerPool
from rocotorch.unrolled import assembly
from rocotorch.unrolled.layer import Layer
from rocotorch.unrolled.network import Network
from rocotorch.unrolled.settings import Settings

INK, PRINT, EDGES = range(3)  # the route's methods; the first two are networks
ZOOM_STEP = 2**0.5  # from each copy to the next; a blur is found on about two of them
_SEARCHED_PIXELS = 300**2  # to find a kernel on: several lines of any print
_MANY_PIXELS = 3_000_000  # above this the ink layers take half the depth, to end within a minute
_INTERPOLATIONS = {1: "linear", 2: "bicubic", 3: "trilinear"}


def network(method: int, options: Options, pool: WorkerPool | None, like: Tensor) -> Network:
    """The network of this method, for data `like` this. With a `pool`, Ctrl-C stops it."""
    names = "starts", "noise", "boundary", "origin", "nonnegative", "nonnegative_kernel"
    shared = {name: getattr(options, name) for name in names}
    if method == PRINT:
        settings = Settings(options.kernel_size, "preconditioned", preset="print", **shared)
        defaults, whole = print_layers.defaults(settings), Network(print_layers.plan(settings))
        parts = [
            assembly.parts(settings, defaults, learn_rho=True) for _ in range(defaults.depth or 1)
        ]
        whole.layers = nn.ModuleList(map(Layer, parts))
        whole.load_state_dict(_print_weights())
    else:
        settings = Settings(options.kernel_size, "tangent", preset="text", **shared)
        defaults, whole = ink_layers.defaults(settings), Network(ink_layers.plan(settings))
        depth = (defaults.depth or 1) // (2 if like[0, 0].numel() > _MANY_PIXELS else 1)
        layer = Layer(assembly.parts(settings, defaults, rho=options.rho))
        whole.layers = [layer] * (options.max_iter or depth)
    for layer in set(whole.layers) if pool else ():
        layer.register_forward_pre_hook(lambda *_: pool.check())  # type: ignore[union-attr]
    return whole.requires_grad_(False).to(like.device)


@functools.cache
def _print_weights() -> dict[str, Tensor]:
    return safetensors.torch.load(
        (resources.files("rocotorch") / "assets/print.safetensors").read_bytes()
    )


def scaled(sizes: Any, zoom: float) -> Sizes:
    """The odd window that holds one of these `sizes` on a copy at this `zoom`."""
    return tuple(min(math.ceil(zoom * k - 1e-9) | 1, int(k)) for k in sizes)


def smaller(page: Tensor, zoom: float, options: Options) -> tuple[Tensor, Options]:
    """The page shrunk by `zoom`, and the options for it."""
    if zoom == 1:
        return page, options
    space = [
        max(round(zoom * n), k) for n, k in zip(page.shape[2:], options.kernel_size, strict=True)
    ]
    copy = shrunk(page.flatten(0, 1)[:, None], space).reshape(*page.shape[:2], *space)
    return copy, replace(options, noise="auto")


def excerpt(page: Tensor, zoom: float, options: Options) -> tuple[Tensor, Options]:
    """`smaller`; but if that copy is large, only its busiest part."""
    sizes, (page, options) = options.kernel_size, smaller(page, zoom, options)
    if page[0, 0].numel() > 1.5 * _SEARCHED_PIXELS:
        side = max(round(_SEARCHED_PIXELS ** (1 / len(sizes))), 4 * max(sizes))
        page, options = page[regions.busiest(page, side)], replace(options, boundary="open")
    return page, options


def restored(
    method: int,
    page: Tensor,
    kernel: Tensor,
    zoom: float,
    options: Options,
    pool: WorkerPool | None,
) -> Result[Tensor]:
    """A page deblurred by a kernel that is accurate at this `zoom`. It is differentiable.

    Below full size, the ink layers work on a still smaller copy, since the errors in a kernel's
    finest detail would break the strokes up into specks.
    """
    if zoom == 1:
        return network(method, options, pool, page).eval().solve_unchecked(page, kernel)
    zoom = zoom / ZOOM_STEP if method == INK else zoom
    sizes = scaled(options.kernel_size, zoom)
    copy, options = smaller(page, zoom, replace(options, kernel_size=sizes))
    small_kernel = taps.resampled(kernel, sizes, zoom)
    found = network(method, options, pool, copy).solve_unchecked(copy, small_kernel)
    observed = (~copy.isnan()).to(copy.dtype)
    change, residual = (
        observed * part.nan_to_num() for part in (found.signal - copy, copy - found.reconstruction)
    )
    weights = blending.weights(change, residual, observed, found.noise)
    enlarge = functools.partial(
        F.interpolate, size=page.shape[2:], mode=_INTERPOLATIONS[len(sizes)]
    )
    signal, fit, baseline = map(enlarge, (found.signal, found.reconstruction, found.baseline))
    if options.nonnegative_kernel:
        signal = signal + (page - signal).nan_to_num() * (1 - enlarge(weights).clamp(0, 1))
    outliers = torch.zeros_like(page, dtype=torch.bool)
    return replace(
        found,
        signal=signal,
        kernel=kernel,
        reconstruction=fit,
        baseline=baseline,
        outliers=outliers,
    )
