"""Whether a kernel explains a picture. Every picture network and route asks it in this way.

A known kernel is compared with rivals. An answer must fit the picture, and be equally sharp in all
its parts. The constants were chosen on Berkeley training crops and on rendered print.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core import regions, window
from rocotorch.core.convolution import local_mean
from rocotorch.core.operators import Geometry, crop, last_axes
from rocotorch.core.proximal import totals
from rocotorch.metrics import kernel_cosine
from rocotorch.noise.level import of_pictures
from rocotorch.pictures.edges import pyramid
from rocotorch.pictures.edges.grid import PaddedData
from rocotorch.pictures.edges.reliability import is_night
from rocotorch.pictures.edges.scales import shrunk
from rocotorch.pictures.edges.statistics import sharpness, standardized
from rocotorch.results.status import Status
from rocotorch.unrolled.iterate import Iterate

_SMALLEST_REGION = 48  # pixels a side; a smaller one has too few edges to say anything
_COMPARED_SIDE = 192  # pixels, or six windows, of the part on which kernels are compared
# Fraction of the window; the centroids of measured camera shakes lie nearer than this.
_OFF_CENTRE = 0.2
_MIRROR_COSINE = 0.9  # with its mirror image, above which a kernel cannot be told from that
# Fractions of a known kernel's misfit. A right one always beats its mirror image, but not always an
# impulse.
_MIRROR_WINS, _NO_BLUR_WINS = 0.99, 0.7
_REFINED_WINS = 0.06  # nats for each sample; from a right kernel, refining gains under 0.05
_IMPULSE_TAP = 0.7  # fraction of the kernel's sum: with this much in one tap, it is no blur
_POOR_AREA = 0.4  # fraction of the picture, in which the answer has less weight than the input
# Of `statistics.sharpness`: sharp regions pass the first, and clearly blurred ones are below the
# second. Answers that are below the third at two scales still hold a blur longer than the window.
_SHARP_REGION, _BLURRED_REGION, _STILL_BLURRED_ANSWER = 0.5, 0.28, 0.42
_LEVEL_WINDOW = 11  # pixels, which hold both sides of an edge
_LEAST_DETAIL = 0.05  # fraction of the busiest region's; a region with less has no edges to assess


@torch.no_grad()
def of_answers(answer: Iterate, weights: Tensor, own: np.ndarray, softest: float) -> np.ndarray:
    """The `Status` of a network's answers: their `own`, unless the kernel does not explain y.

    `weights` are those of `blending`. An answer whose `edge_softness` is above `softest` still
    holds a blur, as it does when that is longer than the window.
    """
    y, observed, _ = answer.data
    is_known, geometry = answer.source.kernel is not None, answer.form.geometry
    poor = ((weights < 0.5) * observed).flatten(1).sum(1) > _POOR_AREA * observed.flatten(1).sum(1)
    pictures, signals = (
        part.where(observed > 0, torch.nan).float().cpu()
        for part in (y, crop(answer.signal, geometry))
    )
    statuses, kernels = own.copy(), answer.kernel.float().cpu()
    for i in np.flatnonzero([status.reliable for status in own]).tolist():
        picture, signal, kernel = (part[i : i + 1] for part in (pictures, signals, kernels))
        fault = Status.POOR_FIT if poor[i] and not is_impulse(kernel) else None
        if is_known and answer.form.nonnegative_kernel:
            status = of_known_kernel(picture, kernel, geometry.origin)
            fault = fault if status is Status.OK else status
        elif answer.form.nonnegative_kernel:
            is_sharp = bool(is_impulse(kernel))
            fault = fault or of_sharpness(signal, is_sharp)
            if geometry.ndim == 2 and not (fault or is_sharp) and edge_softness(signal) > softest:
                fault = Status.BLUR_REMAINS
        statuses[i] = fault or own[i]
    return statuses


def edge_softness(signal: Tensor) -> Tensor:
    """`(B,)`: how much of a 2D answer lies between its two local levels, from 0 to 1.

    A sharp edge goes straight from one level to the other. A remaining blur shows as grey ghosts.
    """
    grey = signal.mean(1, keepdim=True)
    smooth = local_mean(grey)
    high, low = _local_maximum(smooth), -_local_maximum(-smooth)
    between = 4 * (grey - low).relu() * (high - grey).relu()
    contrast = (high - low).square()  # both are NaN around a missing pixel
    return totals(between.nan_to_num()) / totals(contrast.nan_to_num()).clamp_min(1e-12)


def _local_maximum(values: Tensor) -> Tensor:
    for window_size in ((_LEVEL_WINDOW, 1), (1, _LEVEL_WINDOW)):
        values = F.max_pool2d(values, window_size, 1, [size // 2 for size in window_size])
    return values


def is_impulse(kernel: Tensor) -> Tensor:
    """`(B,)`: whether each kernel, which sums to one, is as good as no blur."""
    return kernel.flatten(1).amax(1) > _IMPULSE_TAP


def of_known_kernel(picture: Tensor, kernel: Tensor, origin: str) -> Status:
    """Whether a known kernel is centred, and fits a `(1, C, *space)` picture as its rivals do."""
    sizes, space = kernel.shape[1:], picture.shape[2:]
    if len(sizes) == 1:
        return Status.OK
    kernel = kernel / kernel.sum()
    offsets = [
        abs(window.centroid(kernel.abs(), axis) - k // 2) / max(k, 7)
        for axis, k in enumerate(sizes, 1)
    ]
    if origin == "center" and max(offsets) > _OFF_CENTRE:
        return Status.KERNEL_OFF_CENTRE
    if any(n < max(4 * k, _SMALLEST_REGION) for n, k in zip(space, sizes, strict=True)):
        return Status.OK
    part = picture[regions.busiest(picture, max(_COMPARED_SIDE, 6 * max(sizes)))].mean(1, True)
    if not part.nan_to_num(float(part.nanmean())).std() > 0 or is_night(part):
        return Status.OK
    mirrored = kernel.flatten().flip(0).view_as(kernel)
    rivals = torch.cat([kernel, mirrored, window.impulse(Geometry(tuple(sizes)), kernel)])
    (own, by_mirror, by_impulse), refined_gain = pyramid.compare(part, rivals)
    if by_mirror < _MIRROR_WINS * own and kernel_cosine(kernel[0], mirrored[0]) < _MIRROR_COSINE:
        return Status.KERNEL_MIRRORED
    is_wrong = by_impulse < _NO_BLUR_WINS * own or refined_gain > _REFINED_WINS
    return Status.KERNEL_MISFIT if is_wrong else Status.OK


def of_sharpness(signal: Tensor, is_sharp: bool) -> Status | None:
    """The fault of a `(1, C, height, width)` answer that is still blurred, in part or all over.

    If no blur was found, the answer `is_sharp`, and then a smaller blurred part counts.
    """
    space = signal.shape[2:]
    if len(space) != 2 or min(space) < 2 * _SMALLEST_REGION:
        return None
    grey = standardized(signal.mean(1, keepdim=True))
    noise = of_pictures(grey, "auto")
    windows = regions.windows(space, [max(n // 3, _SMALLEST_REGION) for n in space])
    parts = torch.cat([grey[last_axes(each)] for each in windows])
    parts = torch.cat([part[regions.busiest(part, _COMPARED_SIDE)] for part in parts.split(1)])
    detail = regions.detail(parts, [(slice(None),) * 2]).flatten()
    parts = parts[detail >= _LEAST_DETAIL * detail.max()]
    fine, coarse = (_sharpness_at(scale, parts, noise) for scale in (1, 0.5))
    blurred = (fine.maximum(coarse - 0.1) < _BLURRED_REGION).float().mean()
    if blurred > (0.25 if is_sharp else 0.5) and fine.max() > _SHARP_REGION:
        return Status.UNEVEN_BLUR
    return (
        Status.BLUR_REMAINS if fine.maximum(coarse).quantile(0.7) < _STILL_BLURRED_ANSWER else None
    )


def _sharpness_at(scale: float, parts: Tensor, noise: Tensor) -> Tensor:
    small = shrunk(parts, [round(scale * n) for n in parts.shape[2:]])
    return sharpness([PaddedData(small, Geometry((3, 3)))], scale * noise)
