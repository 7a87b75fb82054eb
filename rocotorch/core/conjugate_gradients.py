"""A few steps of conjugate gradients, which fit a kernel to a signal without forming a matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
_STEPS = 3  # the next layer goes on where this one stops


def solve(
    matrix: Operator, preconditioner: Operator, right: Tensor, axes: tuple[int, ...]
) -> Tensor:
    """An approximate v with `matrix(v) = right`, for a positive definite matrix.

    `preconditioner` is roughly the matrix's inverse. Each system spans the `axes`, and the other
    axes hold independent ones.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True)

    answer = direction = torch.zeros_like(right)
    residual, previous = right, None
    for _ in range(_STEPS):
        scaled = preconditioner(residual)
        size = dot(scaled, residual)
        direction = scaled if previous is None else scaled + size / (previous + 1e-12) * direction
        image = matrix(direction)
        length, previous = size / (dot(direction, image) + 1e-12), size
        answer, residual = answer + length * direction, residual - length * image
    return answer
