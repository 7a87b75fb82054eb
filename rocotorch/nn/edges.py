"""`prior="edges"` for the layers: iterate on the data's gradients, then put the image together."""

import torch
from torch import Tensor

from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, extend, power, transfer
from rocotorch.core.proximal import Factors, rescaled
from rocotorch.core.tangent import misfit

_GRADIENT_WEIGHT = 0.02  # how much the recovered gradients count against the data
_REFILLS = 6  # rounds that fill in what is unseen


def _positions(values: Tensor, axis: int) -> Tensor:
    """0, 1, 2, … along a negative `axis`, shaped to broadcast against `values`."""
    return torch.arange(values.shape[axis], device=values.device).reshape(-1, *[1] * (-axis - 1))


def differenced(data: Observation, geometry: Geometry) -> Observation:
    """The differences along each axis, as channels."""
    slopes, known = [], []
    for axis in geometry.axes:
        seen = data.seen * data.seen.roll(1, axis)
        if not geometry.circular:
            seen = seen * (_positions(seen, axis) > 0)
        slopes.append(seen * (data.y - data.y.roll(1, axis)))
        known.append(seen)
    return Observation(torch.cat(slopes, 1), torch.cat(known, 1), data.inverse_data_weight * 2**0.5)


def integrated(slopes: Factors, data: Observation, geometry: Geometry) -> Factors:
    """The image that blurs to the data, and whose gradients are near the recovered ones."""
    edges, kernel = rescaled(slopes, sum_to_one=False)
    grid, axes = edges.shape[2:], geometry.axes

    def fft(values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, dim=axes)

    gain = kernel.flatten(1).sum(1).reshape(-1, *[1] * (geometry.ndim + 1))
    image = extend(data.y, geometry, mode="replicate") * gain / (gain.square() + 1e-3)
    response = transfer(kernel, geometry, grid).unsqueeze(1)
    normal = power(response) + 1e-6
    for axis in axes:
        angle = torch.pi / grid[axis] * _positions(response, axis).to(gain.dtype)
        normal = normal + _GRADIENT_WEIGHT * (2 * angle.sin()).square()
    for _ in range(_REFILLS):
        pull = torch.zeros_like(image)
        for axis, wanted in zip(axes, edges.chunk(geometry.ndim, 1), strict=True):
            gap = wanted - (image - image.roll(1, axis))
            if not geometry.circular:  # the step from the grid's end to its start is no edge
                gap = gap * (_positions(gap, axis) > 0)
            pull = pull + gap - gap.roll(-1, axis)
        step = response.conj() * fft(
            misfit(image, response, data, geometry)
        ) + _GRADIENT_WEIGHT * fft(pull)
        image = image + torch.fft.irfftn(step / normal, s=grid, dim=axes)
    return Factors(image, kernel)
