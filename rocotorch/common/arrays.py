"""Converting the arrays, lists and tensors that users pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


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


def has_storage(values: Tensor) -> bool:
    """Whether a tensor's values can be read, which under `torch.func` they cannot."""
    try:
        values.data_ptr()
    except RuntimeError:
        return False
    return True
