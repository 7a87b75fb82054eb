"""The forward model y = x ∗ h: `blur` for the library, and `convolve` for users."""

import itertools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.common import checks
from rocotorch.common.arrays import as_tensor
from rocotorch.core.fourier import Fourier
from rocotorch.core.operators import Geometry, crop, extend, last_axes

_MOST_TAPS_SUMMED_DIRECTLY = 64  # beyond this the FFT is far faster


def blur(signal: Tensor, kernel: Tensor, geometry: Geometry) -> Tensor:
    """The data that a signal on its whole grid gives under this kernel. Leading axes broadcast."""
    if geometry.taps > _MOST_TAPS_SUMMED_DIRECTLY:
        fourier = Fourier.periodic(signal.shape[-geometry.ndim :], geometry)
        return fourier.to_data(fourier.forward(signal) * fourier.response(kernel[None])[0, 0])
    # Unlike the FFT, the direct sum keeps exact zeros exact.
    total = signal.new_zeros(())
    for tap in itertools.product(*[range(size) for size in geometry.kernel_size]):
        lag = [k - o for k, o in zip(tap, geometry.lag_zero, strict=True)]
        weight = kernel[last_axes([slice(k, k + 1) for k in tap])]
        total = total + weight * signal.roll(lag, geometry.axes)
    return crop(total, geometry)


def convolve(
    x: Any, h: Any, *, boundary: str = "open", origin: str = "center", ndim: int | None = None
) -> Any:
    """The forward model, y[n] = Σₖ h[k] x[n − k + o], where o is the tap at lag zero.

    Args:
        x: The signal, an array or a tensor. The result has its kind and floating type.
        h: The kernel.
        boundary: `"circular"`, or `"open"`, where x is taken as zero past its edges.
        origin: `"center"` (o = size // 2) or `"start"` (o = 0).
        ndim: How many trailing axes to convolve over; by default, all of h's. Leading axes
            broadcast, so a batch of kernels needs it.

    Example:
        >>> convolve([0, 1, 0, 0], [1, 2, 3], origin="start")
        array([0., 1., 2., 3.])
    """
    signal, kernel = as_tensor(x, "x"), as_tensor(h, "h")
    ndim = kernel.ndim if ndim is None else ndim
    checks.count("ndim", ndim)
    if ndim > min(kernel.ndim, 3):
        raise ValueError(
            f"cannot convolve over {ndim} axes with h of shape {tuple(kernel.shape)}; "
            "set ndim to the number of the kernel's own axes: 1, 2 or 3"
        )
    geometry = Geometry(tuple(kernel.shape[-ndim:]), boundary, origin)
    checks.kernel_fits(geometry.kernel_size, signal.shape)
    try:
        np.broadcast_shapes(signal.shape[:-ndim], kernel.shape[:-ndim])
    except ValueError as error:
        raise ValueError(
            f"the leading axes of x {tuple(signal.shape)} and h {tuple(kernel.shape)} do not "
            "broadcast; give one kernel, or one for each signal"
        ) from error
    work = signal.to(torch.promote_types(signal.dtype, torch.float32))
    y = blur(extend(work, geometry), kernel.to(work), geometry).to(signal.dtype).contiguous()
    return y if isinstance(x, Tensor) else y.detach().numpy()


def local_mean(values: Tensor) -> Tensor:
    """The mean of each sample and its nearest neighbours."""
    ndim = values.ndim - 2
    total = F.pad(values, [1, 1] * ndim, mode="replicate")
    for axis, length in enumerate(values.shape[2:], 2):  # several times faster than pooling
        total = (
            total.narrow(axis, 0, length)
            + total.narrow(axis, 1, length)
            + total.narrow(axis, 2, length)
        )
    return total / 3**ndim
