"""Whether to trust a sparse answer, from evidence that needs no truth.

Filtered Gaussian noise can be described without any kernel. So the evidence for an answer is how
much shorter its description is than that of the best linear prediction of y.
"""

import math

import numpy as np
import torch
from torch import Tensor

from rocotorch.core import bank
from rocotorch.core.operators import Fourier, Geometry, extend
from rocotorch.core.proximal import per_sample
from rocotorch.nn.starts import SIGNIFICANCE
from rocotorch.nn.state import Iterate
from rocotorch.noise.colour import innovation
from rocotorch.results.status import Status, by_saving

_LEAST_TAP = 0.03  # of the highest; the empty part of a roomy window costs nothing to find
_LOST_TAP = 0.15  # of the kernel's norm: a tap this large beyond the window means that it is cut
_CHANCE = 6  # deviations, which a tap read off the residual does not reach by chance


def judge(answer: Iterate) -> np.ndarray:
    """The `Status` of each sample's answer, which is in the kernel's own window."""
    with torch.no_grad():
        residual = answer.residual()
        saving, colour = _savings(answer, residual)
        cut = _is_truncated(answer, residual)
    statuses = map(by_saving, saving.tolist(), colour.tolist())
    return np.array(
        [
            Status.TRUNCATED if is_cut and status in (Status.OK, Status.AMBIGUOUS) else status
            for status, is_cut in zip(statuses, cut.tolist(), strict=True)
        ]
    )


def _savings(answer: Iterate, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The answer's over filtered noise, for each tap; and that over white noise, for each sample."""
    (y, seen, _), geometry = answer.data, answer.form.geometry
    signal, kernels = bank.normalized(*answer.as_bank())
    counts = seen.sum(geometry.axes, keepdim=True).clamp_min(1)
    centred, samples = (
        y - seen * y.sum(geometry.axes, keepdim=True) / counts,
        counts.flatten(1).sum(1),
    )
    energy, error = (
        part.flatten(1).square().sum(1) + 1e-12 * samples for part in (centred, residual)
    )
    colour, left = (innovation(part, seen, geometry.kernel_size) for part in (centred, residual))
    variance = error / samples
    strong = signal.square() > per_sample(SIGNIFICANCE**2 * variance, signal)
    atoms = strong.flatten(1).sum(1).clamp_min(1)
    cost = 2 * (math.e * signal[0].numel() / atoms).log() + (energy / atoms / variance).log1p()
    saving = samples * (energy * colour / (error * left)).log() - atoms * cost
    heights = kernels.flatten(1).abs()
    taps = (heights > _LEAST_TAP * heights.amax(1, keepdim=True)).sum(1).clamp_min(1)
    return saving / taps, -colour.log()


def _is_truncated(answer: Iterate, residual: Tensor) -> Tensor:
    """Whether the residual follows the atoms, at a lag within one kernel of the window."""
    geometry, fourier, signal = (
        answer.form.geometry,
        answer.fourier,
        bank.normalized(*answer.as_bank())[0],
    )
    misfit = fourier.forward(extend(answer.by_sensor(residual), geometry))
    cross = (misfit[:, :, None] * fourier.forward(signal)[:, :, :, None].conj()).sum(1)
    wide = Geometry(tuple(3 * k - 2 for k in geometry.kernel_size), "circular")
    strength = signal.flatten(3).square().sum((1, 3)) + 1e-12
    taps = (
        Fourier(wide, fourier.grid, fourier.lengths).taps(cross).flatten(2).abs().amax(2) / strength
    )
    deviation = (residual.flatten(1).square().mean(1, keepdim=True) / strength).sqrt()
    return ((taps > _LOST_TAP) & (taps > _CHANCE * deviation)).any(1)
