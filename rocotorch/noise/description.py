"""Description length: how many nats it takes to write the data down, given an answer.

A better answer explains more of the data with fewer atoms, so it has a shorter description. That
ranks answers without the truth. Lengths are in twice the nats, up to a constant. They are `(B,)`
for tensors, and plain numbers for the compiled solver, which scores thousands of candidates.
"""

import math
from typing import Any

import torch
from torch import Tensor

from rocotorch.noise.colour import innovation

_LEAST_TAP = 0.03  # fraction of the highest; the empty part of a roomy window costs nothing to find


def length(samples: Any, variance: Any, atoms: Any, positions: Any, heights: Any) -> Any:
    """The length of a residual of this `variance`, and of the places and the heights of the atoms.

    The `atoms`, of which there must be some, lie among the `positions`. `heights` is the length of
    their values, from `of_heights` or `of_equal_heights`.
    """
    log: Any = torch.log if isinstance(variance, Tensor) else math.log
    return samples * log(variance) + 2 * atoms * log(math.e * positions / atoms) + heights


def of_heights(signal: Tensor, variance: Tensor) -> Tensor:
    """The length of a signal's values under unit kernels, to the precision of the noise."""
    return (signal.flatten(1).square() / variance[:, None]).log1p().sum(1)


def of_equal_heights(atoms: Any, energy: Any, variance: Any) -> Any:
    """`of_heights` for atoms that share this `energy` equally."""
    log1p: Any = torch.log1p if isinstance(variance, Tensor) else math.log1p
    return atoms * log1p(energy / atoms / variance)


def variance(values: Tensor, observed: Tensor) -> Tensor:
    """`(B,)`: the mean square of `(B, C, *space)` values, which are zero where not `seen`."""
    return values.flatten(1).square().sum(1) / observed.flatten(1).sum(1).clamp_min(1)


def unpredictable(
    values: Tensor, observed: Tensor, reach: tuple[int, ...], floor: Tensor | float
) -> Tensor:
    """`(B,)`: the variance, above a `floor`, that is left after each value is predicted.

    Each is predicted from up to `reach` others, so atoms gain nothing by fitting coloured noise.
    """
    return (variance(values, observed) + floor) * innovation(values, observed, reach)


def savings(
    events: Tensor,
    residual: Tensor,
    observed: Tensor,
    atoms: Tensor,
    positions: int,
    kernels: Tensor,
    *,
    ndim: int,
    least_variance: float,
    rough_fit: bool = False,
) -> tuple[Tensor, Tensor]:
    """How much shorter a sparse answer describes the `events` than filtered noise does, per tap.

    The second value is how much shorter filtered noise is than white noise, per sample. The colour
    in the residual of a `rough_fit` is model error, and finer detail counts for neither.
    """
    reach, samples = tuple(kernels.shape[-ndim:]), observed.flatten(1).sum(1).clamp_min(1)
    energy, error = (variance(part, observed) + 1e-30 for part in (events, residual))
    floor = error * (1 - innovation(residual, observed, reach)) if rough_fit else 0 * error
    colour = innovation(events, observed, reach, floor / energy)
    left = error * innovation(residual, observed, reach, floor / error) + least_variance
    filtered, atoms = energy * colour + least_variance, atoms.clamp_min(1)
    heights = of_equal_heights(atoms, samples * energy, left)
    saving = samples * filtered.log() - length(samples, left, atoms, positions, heights)
    white = energy + floor + least_variance
    return saving / taps_in_use(kernels), (white / filtered).log()


def taps_in_use(kernels: Tensor) -> Tensor:
    """`(B,)`: how many taps had to be found, leaving out the faint ones."""
    heights = kernels.flatten(1).abs()
    return (heights > _LEAST_TAP * heights.amax(1, keepdim=True)).sum(1).clamp_min(1)
