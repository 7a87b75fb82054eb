"""The operator behind `EdgeKernel`, so that compilation and export see its search as one step."""

import functools

import torch
from torch import Tensor

from rocotorch.common import vmap
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import per_sample
from rocotorch.core.taps import resampled
from rocotorch.core.window import impulse
from rocotorch.pictures.edges import pyramid, reliability
from rocotorch.solver.workers import WorkerPool
from rocotorch.unrolled.blocks import full_precision

# A fraction of the side: in a small crop, a wider window finds more noise than motion blur.
_WIDEST_IN_CROP = 0.15
_FULL_TRUST = 0.75  # lower harms more small crops, and higher loses gain on all


@torch.library.custom_op(
    "rocotorch::edge_kernel", mutates_args=(), schema="(Tensor y, int[] kernel_size) -> Tensor"
)
def edge_kernel(y: Tensor, kernel_size: list[int]) -> Tensor:
    """Each picture's kernel, mixed with an impulse as far as the evidence for it is weak."""
    sizes = tuple(
        min(k, int(_WIDEST_IN_CROP * n) | 1) for k, n in zip(kernel_size, y.shape[2:], strict=True)
    )
    with full_precision(y):
        found = pyramid.estimate(y.float(), Geometry(sizes), "auto", WorkerPool())
        kernel = resampled(found.kernel, kernel_size)
    fraction = per_sample(reliability.trust(found) / _FULL_TRUST, kernel).clamp_max(1)
    return impulse(Geometry(tuple(kernel_size)), kernel).lerp(kernel, fraction).to(y).contiguous()


@edge_kernel.register_fake
def _(y: Tensor, kernel_size: list[int]) -> Tensor:
    return y.new_empty((y.shape[0], *kernel_size))


edge_kernel.register_vmap(functools.partial(vmap.batched, edge_kernel))
