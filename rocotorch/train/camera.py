"""What a camera does besides blurring: its noise, its tone curve and its compression."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor

from rocotorch.common import checks

Setting = float | Sequence[float] | None


@dataclass(frozen=True)
class Camera:
    """The settings that `Blur` describes. Each is a number, a range `(low, high)`, or None."""

    noise: Setting = None
    photons: Setting = None
    gamma: Setting = None
    grain: Setting = None
    jpeg: Setting = None

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, checks.plain(getattr(self, field.name))
            if isinstance(value, list):
                if len(value) != 2 or not 0 < value[0] <= value[1] < math.inf:
                    raise ValueError(
                        f"a range of {name} is (low, high), both positive; got {value!r}"
                    )
            elif value is not None:
                checks.number(name, value, allow_zero=name in ("noise", "grain"))
        if self.jpeg is not None and np.max(self.jpeg) > 100:
            raise ValueError(f"jpeg is a quality from 1 to 100, got {self.jpeg!r}")

    def record(
        self, sharp: Tensor, blur: Callable[[Tensor], Tensor], rng: np.random.Generator
    ) -> Tensor:
        """The picture that this camera takes of `(C, *space)` data in [0, 1], under the `blur`."""
        noise, photons, gamma, grain, quality = (
            _drawn(getattr(self, field.name), rng) for field in fields(self)
        )
        light = blur(sharp.relu() ** gamma if gamma else sharp)
        if photons:
            counts = rng.poisson(photons * light.relu().double().numpy())
            light = torch.from_numpy(counts / photons).to(light)
        y = light.relu() ** (1 / gamma) if gamma else light
        white = rng.standard_normal(y.shape)
        if grain:
            white = ndimage.gaussian_filter(white, [0, *[grain] * (y.ndim - 1)], mode="wrap")
            white /= white.std() or 1
        y = y + torch.from_numpy(noise * white).to(y)
        return _compressed(y, round(quality)) if quality else y


def _drawn(setting: Setting, rng: np.random.Generator) -> float:
    """The setting's value, or zero for None. A range is drawn from evenly in its logarithm."""
    if np.ndim(setting):  # type: ignore[arg-type]
        return math.exp(rng.uniform(*np.log(setting)))  # type: ignore[arg-type]
    return float(setting or 0)  # type: ignore[arg-type]


def _compressed(picture: Tensor, quality: int) -> Tensor:
    pixels = (255 * picture.clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return (
        torch.from_numpy(np.atleast_3d(np.array(Image.open(file))) / 255)
        .permute(2, 0, 1)
        .to(picture)
    )
