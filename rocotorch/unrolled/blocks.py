"""Small pieces that the layers and their learned parts share."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rocotorch.common import checks

CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
TRANSPOSED = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}

_LOG_LIMIT = 20.0  # keeps a learned gain within single precision
_GAIN_RATE = 3  # a stored value is a third of the logarithm, so it moves as fast as a CNN's weights


def gain(logarithm: Tensor) -> Tensor:
    """A positive factor from its learned logarithm."""
    return logarithm.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()


class Gains(nn.Module):
    """Learnable positive factors on `count` constants. They start at one, and train if `learn`."""

    def __init__(self, count: int, learn: bool) -> None:
        super().__init__()
        self.logarithms = nn.Parameter(torch.zeros(count)) if learn else None

    def forward(self, values: list[float], like: Tensor) -> list[Any]:
        """The `values`, each multiplied by its factor."""
        if self.logarithms is None:
            return values
        gains = gain(_GAIN_RATE * self.logarithms.to(like.dtype))
        # A tensor of the values would be a copy from the host, which makes a GPU wait.
        return [factor * value for factor, value in zip(gains.unbind(), values, strict=True)]


class Scalars(nn.Module):
    """Positive constants by name. If they `learn`, they are stored as logarithms."""

    def __init__(
        self, defaults: dict[str, float], given: dict[str, float] | None, learn: bool
    ) -> None:
        super().__init__()
        for name, value in (given or {}).items():
            checks.choice("scalar", name, defaults)
            checks.number(name, value)
        self.initial = defaults | (given or {})
        logarithms = torch.tensor([*self.initial.values()]).log()
        self.logarithms = nn.Parameter(logarithms) if learn else None

    def forward(self, like: Tensor) -> dict[str, Any]:
        """The present values: numbers if they are fixed, and otherwise tensors."""
        if self.logarithms is None:
            return self.initial
        return dict(zip(self.initial, gain(self.logarithms.to(like.dtype)).unbind(), strict=True))

    def numbers(self) -> dict[str, float]:
        """The present values as plain numbers, by name."""
        if self.logarithms is None:
            return dict(self.initial)
        values = np.exp(self.logarithms.numpy(force=True).clip(-_LOG_LIMIT, _LOG_LIMIT))
        return dict(zip(self.initial, values.tolist(), strict=True))


class Seeded:
    """Builds layers from its own generator, leaving the global one alone."""

    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)

    def __call__(self, kind: type[nn.Module], *args: Any, gain: float = 1, **kwargs: Any) -> Any:
        layer = nn.utils.skip_init(kind, *args, device=torch.get_default_device(), **kwargs)
        draw = torch.randn(
            layer.weight.shape, generator=self.generator, dtype=torch.float32, device="cpu"
        )
        with torch.no_grad():
            layer.weight.copy_(draw * gain / math.sqrt(draw[0].numel()))
            if layer.bias is not None:
                layer.bias.zero_()
        return layer


def one_channel_each(*images: Tensor) -> Tensor:
    """Stack `(B, C, *space)` images as a CNN's input features, with B·C as the batch."""
    return torch.stack([image.flatten(0, 1) for image in images], -1).movedim(-1, 1)


def in_own_type(module: nn.Module, *values: Tensor) -> Tensor:
    """Call a module with its inputs cast to the type of its weights, which may be half."""
    for parameter in module.parameters():
        return module(*[each.to(parameter.dtype) for each in values])
    return module(*values)


def checked(name: str, output: Tensor, like: Tensor) -> Tensor:
    """The output of a user's module in the type of `like`. A different shape is an error."""
    if output.shape != like.shape:
        raise ValueError(
            f"the {name} must return shape {tuple(like.shape)}, got {tuple(output.shape)}"
        )
    return output.to(like.dtype)


def check_axes(prior: nn.Module, network: dict[str, Any], ndim: int) -> None:
    """Refuse the settings of a network whose kernel has other than the prior's `ndim` axes."""
    name, wanted = type(prior).__name__, len(network["kernel_size"])
    if ndim != wanted:
        raise ValueError(
            f"kernel_size has {wanted} axes but the prior has {ndim}; use {name}(ndim={wanted})"
        )


def check_one_kernel(part: nn.Module, network: dict[str, Any]) -> None:
    """Refuse the settings of a network that has several kernels."""
    name = type(part).__name__
    if network["n_kernels"] is not None:
        raise ValueError(
            f"{name} fits one kernel; with n_kernels, use SparseStep or PursuitStep as the step, "
            "and a plain denoiser as the prior"
        )


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """A context without autocast, because the duals are small differences of large terms."""
    if like.is_meta:
        return nullcontext()
    if torch.onnx.is_in_onnx_export() and not torch.is_autocast_enabled(like.device.type):
        return nullcontext()  # the exporter would spend long on a subgraph for each context
    return torch.autocast(like.device.type, enabled=False)
