"""Whether to trust a sparse answer, from evidence that needs no truth.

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
from rocotorch.noise import description
from rocotorch.results.status import Status, by_saving
from rocotorch.unrolled.description import SIGNIFICANCE
from rocotorch.unrolled.iterate import Iterate

# Fraction of the kernel's norm: a tap this large beyond the window means that it is cut.
_LOST_TAP = 0.15
_SAME_SHAPE = 0.985  # a cosine; the shapes of two neighbouring neurons reach 0.97
_FEWEST_ATOMS_PER_KERNEL = 3  # with only one or two atoms, a kernel can fit any shape
# In noise variances: the cost of an atom, and the saving that each tap must give.
_ATOM_COST, _LEAST_SAVING = 16, 8
_SINGLE_PRECISION_VARIANCE = 1e-12  # the variance that single precision leaves
_TAP_SIGMAS = 6  # deviations, which a tap read off the residual does not reach by chance


def status_of(answer: Iterate) -> np.ndarray:
    """The `Status` of each sample's answer, which is in the kernel's own window."""
    with torch.no_grad():
        residual = answer.residual()
        saving, colour = _evidence(answer, residual)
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
    unused = ((strong.sum(2) < _FEWEST_ATOMS_PER_KERNEL) | (saving < _LEAST_SAVING)).any(1)
    return [
        Status.UNUSED_KERNEL if is_unused else Status.DUPLICATE_KERNELS if is_copy else None
        for is_unused, is_copy in zip(unused.tolist(), copies.tolist(), strict=True)
    ]


def _evidence(answer: Iterate, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The answer's `description.savings`. A few layers leave a rough fit, with soft zeros."""
    (y, observed, _), geometry = answer.data, answer.form.geometry
    signal, kernels = bank.normalized(*answer.as_bank())
    counts = observed.sum(geometry.axes, keepdim=True).clamp_min(1)
    centred = y - observed * y.sum(geometry.axes, keepdim=True) / counts
    variance = description.variance(residual, observed) + _SINGLE_PRECISION_VARIANCE
    atoms = (signal.square() > per_sample(SIGNIFICANCE**2 * variance, signal)).flatten(1).sum(1)
    parts = centred, residual, observed, atoms, signal[0].numel(), kernels
    return description.savings(
        *parts, ndim=geometry.ndim, least_variance=_SINGLE_PRECISION_VARIANCE, rough_fit=True
    )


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
    return ((taps > _LOST_TAP) & (taps > _TAP_SIGMAS * deviation)).any(1)
