"""Between the user's array and a batch of `(C, *space)` problems."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rocotorch import checks
from rocotorch.arrays import as_tensor


class Batch:
    """The user's data as `y`, shaped `(B, C, *space)`, in at least single precision."""

    def __init__(self, values: Any, kernel_size: tuple[int, ...], channel_axis: int | None) -> None:
        self.gives_tensors = isinstance(values, Tensor)
        y = as_tensor(values, "y").detach()
        self.dtype, self.device, self.ndim = y.dtype, y.device, len(kernel_size)
        self.channel_axis = channel_axis
        if channel_axis is not None:
            self._check_channel_axis(channel_axis, y.shape)
            y = y.movedim(channel_axis, -self.ndim - 1)
        checks.kernel_fits(kernel_size, y.shape)
        if channel_axis is None:
            y = y.unsqueeze(-self.ndim - 1)
        if y.isinf().any():
            raise ValueError("y holds infinite values; set them to NaN to treat them as missing")
        self.problems = tuple(y.shape[: -self.ndim - 1])
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        self.y = y.reshape(math.prod(self.problems), *y.shape[-self.ndim - 1 :])
        if self.y.isnan().flatten(1).all(1).any():
            raise ValueError("every sample of a problem in y is NaN (missing); leave it out")

    def _check_channel_axis(self, axis: int, shape: tuple[int, ...]) -> None:
        checks.count("channel_axis", axis, least=-len(shape))
        leading = len(shape) - self.ndim
        if leading < 1 or axis >= len(shape) or leading <= axis % len(shape) < len(shape) - 1:
            raise ValueError(
                f"channel_axis={axis} must be a leading axis or the last one, besides the "
                f"{self.ndim} that kernel_size spans; y has shape {tuple(shape)}"
            )

    def kernels(self, values: Any, name: str, kernel_size: tuple[int, ...]) -> np.ndarray:
        """One kernel for each problem, from one for all or one each."""
        kernel = as_tensor(values, name).detach().cpu().double().numpy()
        if kernel.shape not in (kernel_size, (*self.problems, *kernel_size)):
            raise ValueError(
                f"{name} has shape {kernel.shape}; it must be kernel_size {kernel_size}, "
                f"or that after the problems' axes {self.problems}"
            )
        kernels = kernel.reshape(-1, *kernel_size)
        if not np.isfinite(kernels).all() or not all(each.any() for each in kernels):
            raise ValueError(f"{name} must be finite and not all zero")
        return np.broadcast_to(kernels, (len(self.y), *kernel_size)).copy()

    def like_data(self, parts: list[np.ndarray]) -> Any:
        """Per-problem `(C, *space)` arrays, back in the user's shape and kind."""
        whole = self._joined(parts, self.dtype)
        if self.channel_axis is None:
            return self._given(whole.squeeze(-self.ndim - 1))
        return self._given(whole.movedim(-self.ndim - 1, self.channel_axis).contiguous())

    def per_problem(self, parts: list[Any], dtype: torch.dtype | None = None) -> Any:
        return self._given(self._joined(parts, dtype or self.dtype))

    def _joined(self, parts: list[Any], dtype: torch.dtype) -> Tensor:
        stacked = np.ascontiguousarray(np.asarray(parts[0])[None] if len(parts) == 1 else parts)
        whole = torch.from_numpy(stacked).reshape((*self.problems, *stacked.shape[1:])).to(dtype)
        if whole.is_floating_point() and not whole.isfinite().all():
            raise OverflowError(f"the result does not fit in {dtype}; pass y in a wider type")
        return whole

    def _given(self, tensor: Tensor) -> Any:
        return tensor.to(self.device) if self.gives_tensors else tensor.numpy()[()]
