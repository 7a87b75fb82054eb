"""The prior of `preset="print"`: a small CNN that works in units of local contrast."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core.operators import extend
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.blocks import (
    Seeded,
    check_axes,
    check_one_kernel,
    full_precision,
    in_own_type,
    one_channel_each,
)
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Prior

_NEIGHBOURHOOD = 8.0  # pixels: the Gaussian's sigma, which spans a few strokes or modules
_LEAST_CONTRAST = 0.12  # fraction of the picture's; less would magnify the texture of blank paper
_TWO_LEVELS = 1.6  # local standard deviations of the blurred picture, from its mean to ink or paper


class _Memory(NamedTuple):
    mean: Tensor
    contrast: Tensor
    data: Tensor  # y in units of the local contrast, and zero where it is not observed
    features: Tensor | None


class PrintPrior(Prior):
    """A CNN that denoises print under any lighting, and pulls it toward two local levels.

    It subtracts y's local mean and divides by its local standard deviation, so it needs no estimate
    of the background. It works at half and quarter resolution, and passes its features to the next
    layer's.

    Args:
        width: Feature channels. All layers of a network need the same width.
        seed: The seed of the initial weights.

    Example:
        >>> import rocotorch as rt
        >>> net = rt.UnrolledROCO((7, 7), 2, preset="print", shrinkage=PrintPrior(width=4))
        >>> net(torch.rand(1, 3, 32, 32)).shape
        torch.Size([1, 3, 32, 32])
    """

    def __init__(self, width: int = 24, seed: int = 0) -> None:
        super().__init__()
        checks.count("width", width)
        self.config, make = {"width": width}, Seeded(seed)
        self.encode = make(nn.Conv2d, 4, width, 4, stride=2, padding=2, gain=0.7)
        self.fine = make(nn.Conv2d, width, width, 3, padding=1)
        self.coarse = nn.Sequential(
            make(nn.Conv2d, width, width, 3, stride=2, padding=1, gain=1.4),
            nn.ReLU(inplace=True),
            make(nn.Conv2d, width, width, 3, padding=1, gain=1.4),
            nn.ReLU(inplace=True),
            make(nn.ConvTranspose2d, width, width, 2, stride=2, gain=0.5),
        )
        self.merge = make(nn.Conv2d, width, width, 3, padding=1, gain=0.3)
        self.decode = make(nn.Conv2d, width, 3 * 4, 3, padding=1, gain=0.02)

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this prior."""
        check_axes(self, network, 2)
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a denoised signal."""
        memory = state.memory if isinstance(state.memory, _Memory) else _local_contrast(state)
        mean, contrast, data, passed = memory
        x = (state.signal - mean) / contrast
        change = (state.signal - state.previous.signal) / contrast
        error = (per_sample(state.threshold, x) / contrast).clamp_max(2)

        features = in_own_type(self.encode, one_channel_each(x, 2 * change, data, 2 * error))
        features = features if passed is None else features + passed
        fine = self.fine(features).relu_()
        coarse = _cropped(self.coarse(fine), fine)
        features = features + self.merge((fine + coarse).relu_())
        maps = F.pixel_shuffle(self.decode(features).contiguous(), 2)
        maps = _cropped(maps, x).to(x.dtype)
        residual, pull, bias = maps.unflatten(0, x.shape[:2]).unbind(2)

        level = _TWO_LEVELS * (2 * (x + bias)).tanh()
        x = x.lerp(level, (2 * pull - 2).sigmoid()) + residual / 2
        return state._replace(
            signal=mean.addcmul(contrast, x), memory=memory._replace(features=features)
        )


def _cropped(values: Tensor, like: Tensor) -> Tensor:
    """The top left part of this size. An exported slice would be valid for only some sizes."""
    for axis, size in enumerate(like.shape[2:], 2):
        if isinstance(size, torch.SymInt):
            values = values.index_select(axis, torch.arange(size, device=values.device))
        else:
            values = values.narrow(axis, 0, size)
    return values


def _local_contrast(state: Iterate) -> _Memory:
    """The local mean and standard deviation of the observed pixels, on the signal's grid."""
    y, mask = (extend(part, state.form.geometry) for part in state.data[:2])
    with full_precision(y):
        sums = [state.fourier.smoothed(part, _NEIGHBOURHOOD) for part in (mask, y, y.square())]
    weight = sums[0].relu() + 1e-3
    mean = sums[1] / weight
    floor = per_sample((_LEAST_CONTRAST * state.scale).square() + state.noise.square(), y)
    contrast = ((sums[2] / weight - mean.square()).relu() + floor).sqrt()
    return _Memory(mean, contrast, mask * (y - mean) / contrast, None)
