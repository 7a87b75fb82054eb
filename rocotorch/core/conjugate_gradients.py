"""A few steps of conjugate gradients, which fit a kernel to a signal without forming a matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
_TINY = 1e-12  # keeps an empty system from dividing zero by zero


def solve(
    matrix: Operator, preconditioner: Operator, right: Tensor, axes: tuple[int, ...], steps: int = 3
) -> Tensor:
    """An approximate v with `matrix(v) = right`, for a positive definite matrix.

    `preconditioner` is roughly the matrix's inverse. Each system spans the `axes`, and the other
    axes hold independent ones. Few `steps` will do, as the next layer goes on from here.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True)

    direction = preconditioner(right)
    answer, residual, size = torch.zeros_like(right), right, dot(direction, right)
    for step in range(1, steps + 1):
        image = matrix(direction)
        length = size / dot(direction, image).clamp_min(_TINY)
        answer = answer.addcmul(length, direction)
        if step < steps:
            residual = residual - length * image
            scaled = preconditioner(residual)
            previous, size = size, dot(scaled, residual)
            direction = scaled.addcmul(size / previous.clamp_min(_TINY), direction)
    return answer
