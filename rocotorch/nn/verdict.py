"""Whether to trust the answer of a network with `starts`, from evidence that needs no truth.

Filtered Gaussian noise can be described without any kernel. So the evidence for an answer is how
much shorter its description is than that of the best linear prediction of y.
"""

import numpy as np
import torch
from torch import Tensor

from rocotorch.core import bank
from rocotorch.core.fourier import Fourier
from rocotorch.core.operators import Geometry
from rocotorch.core.proximal import per_sample
from rocotorch.nn.starts import SIGNIFICANCE
from rocotorch.nn.state import Iterate
from rocotorch.noise import description
from rocotorch.noise.colour import innovation
from rocotorch.results.status import Status, by_saving

_LOST_TAP = 0.15  # of the kernel's norm: a tap this large beyond the window means that it is cut
_SAME_SHAPE = 0.985  # a cosine; the shapes of two neighbouring neurons reach 0.97
_FEWEST_ATOMS = 3  # a kernel can fit one or two of anything
_ATOM_COST, _LEAST_SAVING = 16, 8  # in noise variances: of an atom, and to pay for each tap
_CHANCE = 6  # deviations, which a tap read off the residual does not reach by chance


def judge(answer: Iterate) -> np.ndarray:
    """The `Status` of each sample's answer, which is in the kernel's own window."""
    with torch.no_grad():
        residual = answer.residual()
        saving, colour = _savings(answer, residual)
        cut = _is_truncated(answer, residual)
    statuses = [by_saving(*pair) for pair in zip(saving.tolist(), colour.tolist(), strict=True)]
    causes = [
        redundant or (Status.TRUNCATED if is_cut else None)
        for redundant, is_cut in zip(redundancy(answer), cut.tolist(), strict=True)
    ]
    fitted = Status.OK, Status.AMBIGUOUS
    return np.array([c if c and s in fitted else s for s, c in zip(statuses, causes, strict=True)])


@torch.no_grad()
def redundancy(answer: Iterate) -> list[Status | None]:
    """For each sample, the `Status` if a kernel is a copy or is unused, and otherwise None."""
    signal, kernels = bank.normalized(*answer.as_bank())
    if kernels.shape[1] == 1:
        return [None] * len(kernels)
    copies = bank.cosines(kernels, kernels).triu(1).flatten(1).amax(1) > _SAME_SHAPE
    heights = signal.transpose(1, 2).flatten(2).square() / answer.noise.square().view(-1, 1, 1)
    strong = heights > SIGNIFICANCE**2
    saving = ((heights - _ATOM_COST) * strong).sum(2) / kernels[0, 0].numel()
    unused = ((strong.sum(2) < _FEWEST_ATOMS) | (saving < _LEAST_SAVING)).any(1)
    return [
        Status.UNUSED_KERNEL if is_unused else Status.DUPLICATE_KERNELS if is_copy else None
        for is_unused, is_copy in zip(unused.tolist(), copies.tolist(), strict=True)
    ]


def _savings(answer: Iterate, residual: Tensor) -> tuple[Tensor, Tensor]:
    """How much shorter the answer's description is than filtered noise's, for each tap.

    The second value is how much shorter that is than white noise's, for each sample.
    """
    (y, seen, _), geometry = answer.data, answer.form.geometry
    signal, kernels = bank.normalized(*answer.as_bank())
    counts = seen.sum(geometry.axes, keepdim=True).clamp_min(1)
    centred = y - seen * y.sum(geometry.axes, keepdim=True) / counts
    samples = counts.flatten(1).sum(1)
    energy, error = (
        part.flatten(1).square().sum(1) + 1e-12 * samples for part in (centred, residual)
    )
    # A coloured residual is model error. Detail finer than that counts for neither description.
    floor = error * (1 - innovation(residual, seen, geometry.kernel_size))
    colour = innovation(centred, seen, geometry.kernel_size, floor / energy)
    left = innovation(residual, seen, geometry.kernel_size, floor / error)
    variance = error / samples
    strong = signal.square() > per_sample(SIGNIFICANCE**2 * variance, signal)
    atoms = strong.flatten(1).sum(1).clamp_min(1)
    heights = atoms * (energy / atoms / variance).log1p()
    cost = description.of_places(atoms, signal[0].numel()) + heights
    saving = samples * (energy * colour / (error * left)).log() - cost
    return saving / description.taps_in_use(kernels), -(colour / (1 + floor / energy)).log()


def _is_truncated(answer: Iterate, residual: Tensor) -> Tensor:
    """Whether the residual follows the atoms, at a lag within one kernel of the window."""
    geometry, fourier = answer.form.geometry, answer.fourier
    signal = bank.normalized(*answer.as_bank())[0]
    misfit = fourier.of_data(answer.by_sensor(residual))
    cross = (misfit[:, :, None] * fourier.forward(signal)[:, :, :, None].conj()).sum(1)
    wide = Geometry(tuple(3 * k - 2 for k in geometry.kernel_size), "circular")
    strength = signal.flatten(3).square().sum((1, 3)) + 1e-12
    taps = (
        Fourier(wide, fourier.grid, fourier.lengths).taps(cross).flatten(2).abs().amax(2) / strength
    )
    deviation = (residual.flatten(1).square().mean(1, keepdim=True) / strength).sqrt()
    return ((taps > _LOST_TAP) & (taps > _CHANCE * deviation)).any(1)
