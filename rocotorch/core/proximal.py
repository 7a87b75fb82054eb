"""The two proximal steps, shrinkage and rank-one projection, and the scale and sign conventions.

Every function keeps finite gradients on zero, constant and exactly rank-one input. Here and in the
layers, a tiny floor is a `clamp_min`: the exporter to ONNX drops an added 10⁻⁸ as if it were zero.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# The width of the corner at zero; through it, a lost tap can be learned back.
_SOFT_CORNER_WIDTH = 1e-3
_EXACT_ORDERS = 3  # of the exact projection's derivatives: a gradient penalty needs two
# A firm threshold's smallest factor; smaller ones would breed denormal numbers.
_SMALLEST_FACTOR = 1e-5


class Factors(NamedTuple):
    """A rank-one matrix as its signal `(B, C, *grid)` and its kernel `(B, *kernel_size)`."""

    signal: Tensor  #: x
    kernel: Tensor  #: h


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Reshape one value per sample so that it broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def nonzero(values: Tensor) -> Tensor:
    """Replace zeros by ones, to make a safe divisor."""
    return torch.where(values == 0, 1, values)


def shrinkage(energy: Tensor, threshold: Tensor) -> Tensor:
    """The factor (1 − t/‖z‖)₊ for each column z of this `energy`: the prox of t‖·‖₂,₁."""
    survives = energy > threshold.square()
    return torch.where(survives, 1 - threshold / torch.where(survives, energy, 1).sqrt(), 0)


def firm(energy: Tensor, threshold: Tensor, sharpness: Tensor | float) -> Tensor:
    """The firm threshold's factor, sigmoid(sharpness·log(‖z‖/t)), for columns z of this `energy`.

    Unlike `shrinkage`, it does not bias large columns. It is exactly zero for small ones.
    """
    logit = torch.addcmul(
        -sharpness * threshold.log(),
        energy.clamp_min(1e-20).log(),
        energy.new_ones(()) * sharpness / 2,
    )
    return F.softshrink(logit.sigmoid(), _SMALLEST_FACTOR)


def leading_kernel(lifted: Tensor) -> Tensor:
    """The top left singular vector, `(B, M)`.

    The backward pass of `torch.linalg.svd` divides by every gap between singular values, and all
    but one of those vanish as the iteration converges. This one needs the top gap alone.
    """
    scaled = lifted / nonzero(lifted.detach().abs().amax((1, 2), keepdim=True))
    gram = scaled @ scaled.mT
    values, vectors = torch.linalg.eigh(gram.detach().nan_to_num())  # NaN comes back in below
    top = vectors[..., -1:]
    gaps = (values[:, -1:] - values).unsqueeze(2)
    resolved = gaps > 16 * torch.finfo(gaps.dtype).eps * values[:, -1:, None]
    resolvent = vectors @ (vectors.mT * resolved / torch.where(resolved, gaps, 1))
    # Each correction is zero in value, and makes one more order of the derivative exact.
    for _ in range(_EXACT_ORDERS):
        image = gram @ top
        error = image - top * (top.mT @ image)
        top = top + resolvent @ (error - error.detach())
        top = top / top.square().sum(1, keepdim=True).sqrt()
    return top.squeeze(2)


def unit(kernel: Tensor, fallback: Tensor, nonnegative: bool = False) -> Tensor:
    """Scale `(B, M)` kernels to unit norm, taking `fallback` where nothing is left of one."""
    if nonnegative:
        kernel = kernel.relu()
    peak = kernel.detach().abs().amax(1, keepdim=True)
    kernel = torch.where(peak > 0, kernel / nonzero(peak), fallback)
    return kernel / kernel.square().sum(1, keepdim=True).sqrt()


def rescaled(factors: Factors, sum_to_one: bool) -> Factors:
    """The same product, with a kernel that has unit norm or sums to one."""
    signal, kernel = factors
    taps = kernel.flatten(1)
    size = nonzero(taps.sum(1)) if sum_to_one else nonzero(taps.square().sum(1)).sqrt()
    return Factors(signal * per_sample(size, signal), kernel / per_sample(size, kernel))


def positive(kernel: Tensor) -> Tensor:
    """The kernel's positive part, smoothed at zero and scaled to sum to one."""
    kernel = kernel + (kernel.square() + _SOFT_CORNER_WIDTH**2).sqrt()
    return kernel / per_sample(kernel.flatten(1).sum(1), kernel)


def norms(values: Tensor) -> Tensor:
    """`(B,)`: each sample's Euclidean norm."""
    return values.flatten(1).norm(dim=1)


def lifted_distance(a: Factors, b: Factors) -> Tensor:
    """`(B,)`: the Frobenius distance between two rank-one matrices, without forming them."""
    along = per_sample((a.kernel * b.kernel).flatten(1).sum(1), a.kernel)
    along = along / per_sample(nonzero(norms(a.kernel).square()), along)
    parallel = norms(a.signal - per_sample(along, b.signal) * b.signal) * norms(a.kernel)
    return parallel.hypot(norms(b.signal) * norms(b.kernel - along * a.kernel))


def no_shrinkage(energy: Tensor, threshold: Tensor) -> Tensor:
    """The shrinkage of a step whose prior does that job."""
    return energy.new_ones(()).expand_as(energy)


def totals(values: Tensor) -> Tensor:
    """`(B,)`: the sum of each sample's values."""
    return values.flatten(1).sum(1)
