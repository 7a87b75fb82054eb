"""The first iterates for ink: from a Gaussian kernel, or from the data around a stroke."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rocotorch.common import checks
from rocotorch.core import window
from rocotorch.core.edges import differenced
from rocotorch.core.operators import Geometry, extend
from rocotorch.core.proximal import per_sample
from rocotorch.noise.level import typical_peak
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.starts import FromWindows, deblurred, repeated, with_kernel

# The first kernel's deviation, as a fraction of the window, which it then just fills.
_INITIAL_WIDTH = 0.2
# Fraction of the ink's height; an edge that rises this much in one pixel is practically sharp.
_FULL_RISE = 0.9
_STREAK_ELONGATION = 8  # makes a bell three times narrower across than along


@dataclass(frozen=True)
class FromGaussian:
    """Starts for a non-negative kernel. They are wide, since an impulse fits any picture.

    The first has a round Gaussian, or the guess. The others have streaks in different directions.
    """

    runs: int

    def __call__(self, blank: Iterate, guess: Tensor | None) -> Iterate:
        geometry = blank.form.geometry
        checks.kernel_fits(geometry.kernel_size, blank.data.y.shape, blank.form.held_kernel)
        runs = 1 if blank.form.held_kernel else self.runs
        kernels = self._gaussians(geometry, blank.kernel)[:runs].expand(
            blank.kernel.shape[0], runs, *geometry.kernel_size
        )
        kernels = torch.where(per_sample(_is_sharp(blank), kernels), blank.kernel[:, None], kernels)
        if guess is not None:
            kernels = torch.cat([guess[:, None], kernels[:, :-1]], 1)
        return with_kernel(repeated(blank, runs), kernels.flatten(0, 1))

    def _gaussians(self, geometry: Geometry, like: Tensor) -> Tensor:
        axes = [
            (window.places(k, like) - k // 2) / (_INITIAL_WIDTH * k) for k in geometry.kernel_size
        ]
        lags = torch.meshgrid(*axes, indexing="ij")
        distances = [sum(lag.square() for lag in lags)]
        for i in range(1, self.runs):
            angle = math.pi * (i - 1) / (self.runs - 1)
            across = math.cos(angle) * lags[-1] + math.sin(angle) * lags[0] * (len(lags) > 1)
            distances.append(distances[0] + _STREAK_ELONGATION * across.square())
        return (-torch.stack(distances) / 2).exp()  # type: ignore[arg-type]


def _is_sharp(blank: Iterate) -> Tensor:
    """`(B,)`: whether edges rise to full ink within one sample, along every axis.

    Such a picture starts from no blur, or a code's square modules could pass for the kernel.
    """
    geometry = blank.form.geometry
    gradients = differenced(blank.data, geometry).y.chunk(geometry.ndim, 1)
    return (
        torch.stack([typical_peak(each) for each in gradients]).amin(0) > _FULL_RISE * blank.scale
    )


@dataclass(frozen=True)
class FromStrokes:
    """Runs for ink under signed taps, from the strongest windows of y, with y deblurred by each.

    Such a window is the kernel blurred by a stroke, which the layers then take out of it.
    """

    runs: int

    def __call__(self, blank: Iterate, guess: Tensor | None) -> Iterate:
        if blank.form.held_kernel and guess is not None:
            return deblurred(blank, guess)
        state = FromWindows(self.runs, None)(blank, guess)
        signal = extend(state.data.y, state.form.geometry, mode="replicate")
        state = deblurred(state._replace(signal=signal), state.kernel)
        sign = torch.where(state.signal.pow(3).flatten(1).sum(1) < 0, -1, 1)  # ink is positive
        signal, kernel = (part * per_sample(sign, part) for part in state.factors)
        return state._replace(signal=signal.relu(), kernel=kernel)
