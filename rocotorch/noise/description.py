"""Description length: how many nats it takes to write the data down, given an answer.

A better answer explains more of the data with fewer atoms, so it has a shorter description. That
ranks answers without the truth. Every length here is `(B,)`, in twice the nats, up to a constant.
"""

import math

from torch import Tensor

from rocotorch.noise.colour import innovation

_LEAST_TAP = 0.03  # of the highest; the empty part of a roomy window costs nothing to find


def variance(values: Tensor, seen: Tensor) -> Tensor:
    """`(B,)`: the mean square of `(B, C, *space)` values, which are zero where not `seen`."""
    return values.flatten(1).square().sum(1) / seen.flatten(1).sum(1).clamp_min(1)


def of_noise(values: Tensor, seen: Tensor, reach: tuple[int, ...], floor: Tensor | float) -> Tensor:
    """The length of the `seen` values as filtered Gaussian noise, of variance `floor` or more.

    Each sample is predicted from up to `reach` others, so colour in a residual earns no atoms.
    """
    left = (variance(values, seen) + floor) * innovation(values, seen, reach)
    return seen.flatten(1).sum(1) * left.log()


def of_places(atoms: Tensor, positions: int) -> Tensor:
    """The length of saying which of the `positions` hold the `atoms`."""
    return 2 * atoms * (math.e * positions / atoms.clamp_min(1)).log()


def of_heights(signal: Tensor, noise_variance: Tensor) -> Tensor:
    """The length of a signal's values under unit kernels, to the precision of the noise."""
    return (signal.flatten(1).square() / noise_variance[:, None]).log1p().sum(1)


def taps_in_use(kernels: Tensor) -> Tensor:
    """`(B,)`: how many taps had to be found, leaving out the faint ones."""
    heights = kernels.flatten(1).abs()
    return (heights > _LEAST_TAP * heights.amax(1, keepdim=True)).sum(1).clamp_min(1)
