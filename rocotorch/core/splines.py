"""The basis of a baseline: a constant, or a quadratic spline, for each channel."""

import functools

import numpy as np
from scipy import sparse

KERNELS_PER_KNOT = 3  # closer knots imitate the kernel, and wider ones miss the drift
_LEAST_SPACING = 16  # samples, so that each knot rests on enough of them
_DEGREE = 2  # the least with no corners


def knot_spacing(taps: int) -> int:
    """The samples between two knots: far enough that the spline cannot imitate the kernel."""
    return max(KERNELS_PER_KNOT * taps, _LEAST_SPACING)


@functools.lru_cache(maxsize=4)  # tiles and batches repeat their shapes
def basis(
    kind: str, shape: tuple[int, ...], kernel_size: tuple[int, ...], degree: int = _DEGREE
) -> sparse.csr_array:
    """The baseline's basis over `(C, *space)` data, one function to a row."""
    from scipy.interpolate import BSpline  # slow to import, and most solves have no baseline

    factors = [sparse.eye_array(shape[0])]
    for length, taps in zip(shape[1:], kernel_size, strict=True):
        intervals = round(
            length / knot_spacing(taps // KERNELS_PER_KNOT if kind == "wandering" else taps)
        )
        if kind == "constant" or intervals == 0:
            factors.append(np.ones((1, length)))
        else:
            knots = np.arange(-degree, intervals + degree + 1) * length / intervals
            factors.append(BSpline.design_matrix(np.arange(length) + 0.5, knots, degree).T)
    return sparse.csr_array(functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))
