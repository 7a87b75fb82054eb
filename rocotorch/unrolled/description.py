"""An iterate's `rocotorch.noise.description`, by which its runs are ranked."""

import math

from torch import Tensor

from rocotorch.core import bank
from rocotorch.noise import description
from rocotorch.unrolled.iterate import Iterate

SIGNIFICANCE = 3  # standard deviations of the noise, at which a sample counts as half an atom
_SPACING = math.exp(2.5)  # a soft count of atoms is priced as if one sample in twelve held one
_FINEST = 1e-3  # fraction of the scale; below this, runs differ only in how far they have converged


def length(state: Iterate, *, smooth: bool = True) -> Tensor:
    """`(B,)`: the length of y's description by the iterate's atoms and residual.

    The `smooth` form has a gradient, so it can serve as a loss: it counts faint values as parts of
    atoms. The other counts exact zeros, allows for coloured noise, and prices the kernels' taps.
    """
    residual, observed = state.residual(), state.data.seen
    samples, floor = observed.flatten(1).sum(1).clamp_min(1), (_FINEST * state.scale).square()
    signal = bank.normalized(*state.as_bank())[0].flatten(1)
    variance = description.variance(residual, observed) + floor
    heights = description.of_heights(signal, variance)
    if smooth:
        ratios = signal.square() / variance[:, None]
        atoms = (ratios / (ratios + SIGNIFICANCE**2)).sum(1) + 1e-6
        return description.length(samples, variance, atoms, _SPACING * atoms, heights)
    left = description.unpredictable(residual, observed, state.form.geometry.kernel_size, floor)
    atoms, taps = signal.count_nonzero(1).clamp_min(1), state.kernel[0].numel()
    return description.length(samples, left, atoms, signal.shape[1], heights) + taps * samples.log()
