"""Converting the user's array to a batch of `(C, *space)` problems, and the answers back."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rocotorch.common import checks
from rocotorch.common.arrays import as_tensor
from rocotorch.core.operators import Geometry
from rocotorch.solver.options import Options


class Batch:
    """The user's data as `(B, C, *space)`: the tensor `y`, and the same in NumPy as `host`."""

    def __init__(
        self,
        values: Any,
        geometry: Geometry,
        channel_axis: int | None,
        known: bool,
        axis_name: str = "channel_axis",
    ) -> None:
        """A `known` kernel may be longer than the data, if the boundary is open."""
        self.gives_tensors = isinstance(values, Tensor)
        y = as_tensor(values, "y").detach()
        self.dtype, self.device, self.ndim = y.dtype, y.device, geometry.ndim
        self.channel_axis = channel_axis
        if channel_axis is not None:
            self._check_axis(axis_name, channel_axis, y.shape)
            y = y.movedim(channel_axis, -self.ndim - 1)
        checks.kernel_fits(
            geometry.kernel_size, y.shape, known and not geometry.circular, axis_name
        )
        if channel_axis is None:
            y = y.unsqueeze(-self.ndim - 1)
        self.problems = tuple(y.shape[: -self.ndim - 1])
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        self.y = y.reshape(math.prod(self.problems), *y.shape[-self.ndim - 1 :]).contiguous()
        self.host = self.y.cpu().numpy()
        self.precision = max(torch.finfo(self.dtype).eps, 1e-14)
        if np.isinf(self.host).any():
            raise ValueError("y holds infinite values; set them to NaN to treat them as missing")
        if np.isnan(self.host).reshape(len(self.host), -1).all(1).any():
            raise ValueError("every sample of a problem in y is NaN (missing); leave it out")

    def _check_axis(self, name: str, axis: int, shape: tuple[int, ...]) -> None:
        checks.count(name, axis, least=-len(shape))
        leading = len(shape) - self.ndim
        if leading < 1 or axis >= len(shape) or leading <= axis % len(shape) < len(shape) - 1:
            raise ValueError(
                f"the {name}, {axis}, must be a leading axis or the last "
                f"one, besides the {self.ndim} that kernel_size spans; y has shape {tuple(shape)}"
            )

    def kernels(self, values: Any, name: str, options: Options) -> Any:
        """A checked kernel for each problem, from one for all or one each. None gives Nones."""
        if values is None:
            return [None] * len(self.y)
        kernel = as_tensor(values, name).detach().cpu().double().numpy()
        given, own = options.public_shape(self.y.shape[1]), options.shapes(self.y.shape[1:])[1]
        if kernel.shape not in (given, (*self.problems, *given)):
            order = " after any axes for the kernels and the sensors:" * options.has_bank
            raise ValueError(
                f"{name} has shape {kernel.shape}; it must be kernel_size{order} {given}, "
                f"or that after the problems' axes {self.problems}"
            )
        each = kernel.reshape(-1, math.prod(own) // options.most_kernels)
        if not (np.isfinite(each).all() and each.any(1).all()):
            raise ValueError(f"{name} must be finite and not all zero")
        if options.prior != "sparse" and options.nonnegative_kernel:
            if not (each.sum(1) > 0).all():
                raise ValueError(f"{name} has no positive sum, as a blur has; check its sign")
            kernel = each / each.sum(1, keepdims=True)  # so that a PSF in counts keeps y's scale
        return np.broadcast_to(kernel.reshape(-1, *own), (len(self.y), *own)).copy()

    def like_data(self, values: np.ndarray) -> Any:
        """Convert `(B, C, *space)` values to the shape and the kind of the user's data."""
        channels = len(self.problems)
        if self.channel_axis is None:
            return self.per_problem(np.ascontiguousarray(values[:, 0]))
        whole = np.moveaxis(self._unbatched(values), channels, self.channel_axis)
        if not values.any():  # fresh zeros take no memory until they are written
            return self._given(np.zeros(whole.shape, whole.dtype))
        return self._given(torch.from_numpy(whole).contiguous().numpy())  # faster than NumPy's

    def per_problem(self, values: np.ndarray) -> Any:
        """Convert values that have one entry for each problem to the user's shape and kind."""
        shaped = self._unbatched(values)
        return shaped[()] if values.dtype == object else self._given(shaped)

    def _unbatched(self, values: np.ndarray) -> np.ndarray:
        return values.reshape((*self.problems, *values.shape[1:]))

    def _given(self, values: np.ndarray) -> Any:
        if values.dtype.kind == "f" and not (
            self.dtype == torch.float64 and values.dtype == np.float64
        ):
            if (
                max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None))
                > torch.finfo(self.dtype).max
            ):
                raise OverflowError(f"the result overflows {self.dtype}; pass y in a wider type")
            tensor = torch.from_numpy(values).to(self.dtype)
            return tensor.to(self.device) if self.gives_tensors else tensor.numpy()[()]
        return torch.from_numpy(values).to(self.device) if self.gives_tensors else values[()]
