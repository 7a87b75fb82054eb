"""The non-blind solve: ADMM for sparse first and second differences, with unseen margins.

Values are in units of the image's contrast.
"""

import itertools

import torch
from torch import Tensor

from rocotorch.operators import power
from rocotorch.solver.edges.canvas import Canvas
from rocotorch.solver.workers import WorkerPool

_CURVATURE = 0.5  # the second differences' weight; they keep shading from turning into steps
_THRESHOLD = 0.05
_KNEE = 0.25  # an edge this high is shrunk half as much, as under a log penalty


def restore(
    canvas: Canvas, kernel: Tensor, weight: float, iterations: int, pool: WorkerPool
) -> Tensor:
    """The spectrum of the x that minimises ½‖seen·(y − x ∗ h)‖² + weight·penalty(x)."""
    blur, first = canvas.response(kernel), canvas.differences
    second = [
        _CURVATURE * (1 if i == j else 2**0.5) * first[i].conj() * first[j]
        for i, j in itertools.combinations_with_replacement(range(len(first)), 2)
    ]
    filters = torch.cat([first, torch.stack(second)])
    stiffness = weight / _THRESHOLD
    give = min(max(20 * stiffness, 0.003), 1)
    normal = give * power(blur) + stiffness * power(filters).sum(0) + 1e-20
    from_data, from_slopes = give * blur.conj() / normal, stiffness * filters.conj() / normal

    spectrum = canvas.fft(canvas.filled())
    data_dual, duals = torch.zeros(()), torch.zeros(())
    for _ in range(iterations):
        pool.check()
        slopes = canvas.ifft(filters * spectrum).add_(duals)
        duals = torch.cat([_clipped(group) for group in slopes.split([len(first), len(second)])])
        predicted = canvas.ifft(blur * spectrum).add_(data_dual)
        data_dual = canvas.seen * (predicted - canvas.y) / (1 + give)
        spectrum = from_data * canvas.fft(predicted.sub_(data_dual, alpha=2))
        spectrum += (from_slopes * canvas.fft(slopes.sub_(duals, alpha=2))).sum(0)
    return spectrum


def _clipped(group: Tensor) -> Tensor:
    """What shrinkage takes from a pixel's differences. Its channels shrink together."""
    size = group.square().sum(0).mean(0).sqrt()
    return group * (_THRESHOLD / ((1 + size / _KNEE) * size)).clamp_max(1)
