"""Estimates of the noise's standard deviation in `(B, C, *space)` data, with NaN where missing."""

import math

from torch import Tensor


def quantile(rows: Tensor, divisor: int) -> Tensor:
    """For each row, the value of rank count // `divisor` among those that are not NaN; else 0."""
    seen = rows == rows
    rank = seen.sum(-1, keepdim=True) // divisor
    ordered = rows.where(seen, math.inf).sort(-1).values
    return ordered.gather(-1, rank).squeeze(-1).where(seen.any(-1), 0)


def from_neighbours(y: Tensor) -> Tensor:
    """`(B,)`: from the lower quartile of the differences between neighbours."""
    quartile_of_one = 0.3186 * math.sqrt(2)
    return quantile(y.diff().flatten(1).abs(), 4) / quartile_of_one


def from_curvature(y: Tensor) -> Tensor:
    """`(B,)`: from second differences along every axis, which a blurred picture all but lacks."""
    for axis in range(2, y.ndim):
        if y.shape[axis] > 2:
            y = y.diff(2, axis) / math.sqrt(6)
    median_of_one = 0.6745
    return quantile(y.flatten(1).abs(), 2) / median_of_one
