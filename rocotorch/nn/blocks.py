"""Small pieces that the layers and their learned parts share."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
TRANSPOSED = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}


class Seeded:
    """Builds layers from its own generator, leaving the global one alone."""

    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)

    def __call__(self, kind: type[nn.Module], *args: Any, gain: float = 1, **kwargs: Any) -> Any:
        layer = nn.utils.skip_init(kind, *args, device=torch.get_default_device(), **kwargs)
        draw = torch.randn(layer.weight.shape, generator=self.generator, device="cpu")
        with torch.no_grad():
            layer.weight.copy_(draw * gain / math.sqrt(draw[0].numel()))
            if layer.bias is not None:
                layer.bias.zero_()
        return layer


def one_channel_each(*images: Tensor) -> Tensor:
    """Stack `(B, C, *space)` images as the features of B·C samples."""
    return torch.stack([image.flatten(0, 1) for image in images], -1).movedim(-1, 1)


def in_own_type(module: nn.Module, *values: Tensor) -> Tensor:
    """Call a learned part, which may be in half precision while the iteration is not."""
    for parameter in module.parameters():
        return module(*[each.to(parameter.dtype) for each in values])
    return module(*values)


def checked(name: str, output: Tensor, like: Tensor) -> Tensor:
    """The output of a user's module, in the type of `like`, whose shape it must have."""
    if output.shape != like.shape:
        raise ValueError(
            f"the {name} must return shape {tuple(like.shape)}, got {tuple(output.shape)}"
        )
    return output.to(like.dtype)


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Suspend autocast: the duals are small differences of large terms."""
    if like.is_meta:
        return nullcontext()
    return torch.autocast(like.device.type, enabled=False)
