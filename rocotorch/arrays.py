"""Taking users' arrays in, and the public forward model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rocotorch import checks
from rocotorch.operators import Geometry, blur, extend


def as_tensor(values: Any, name: str) -> Tensor:
    """Convert to a real floating tensor. It may share memory with `values`, so never write to it.

    Floating types are kept. Integer arrays become float64, and integer tensors float32 where
    that is exact.
    """
    if isinstance(values, Tensor):
        tensor = values.to_dense() if values.is_sparse else values
    else:
        tensor = torch.from_numpy(_native_array(values, name))
    if tensor.is_complex():
        raise TypeError(f"{name} is complex; pass its real part, imaginary part or magnitude")
    if tensor.numel() == 0 or tensor.ndim == 0:
        what = "a single number" if tensor.numel() else f"empty (shape {tuple(tensor.shape)})"
        raise ValueError(f"{name} is {what}; pass an array with samples along every axis")
    if tensor.is_floating_point():
        return tensor
    return tensor.to(torch.float32 if tensor.element_size() <= 2 else torch.float64)


def as_array(values: Any) -> np.ndarray:
    """An array or a tensor as a NumPy array, in single precision or more."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().to(torch.promote_types(values.dtype, torch.float32)).numpy()
    array = np.asarray(values)
    return array.astype(np.promote_types(array.dtype, np.float32), copy=False)


def _native_array(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} is not numeric (dtype {array.dtype}); convert it to real numbers")
    keep = array.dtype.kind == "c" or (array.dtype.kind == "f" and array.dtype.itemsize <= 8)
    dtype = array.dtype.newbyteorder("=") if keep else np.dtype(np.float64)
    array = np.require(array, dtype, ["C", "W", "A"])
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, array)
    return array.copy() if min(array.strides, default=0) < 0 else array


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
