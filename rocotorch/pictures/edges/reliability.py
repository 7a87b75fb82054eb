"""How far to trust a picture's kernel. Most constants were fitted on Berkeley training crops."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from rocotorch.core.operators import last_axes
from rocotorch.pictures.edges.pyramid import KernelEstimate
from rocotorch.pictures.edges.scales import TYPICAL_BLUR
from rocotorch.pictures.edges.statistics import channel_mismatch, skewness
from rocotorch.results.status import Status

# The sharpness below which a picture of 1,000 samples counts as blurred. Higher harms sharp crops.
BLURRED, _DOUBTFUL_RANGE = 0.45, 0.12
_PER_DECADE, _MOST_DECADES = 0.12, 1.7  # a larger picture is less often soft by chance
_PER_NAT, _MOST_NATS = 0.7, 0.15  # more evidence than this is often a misfit of the spectrum
# Fraction of a kernel within a pixel of its centre: any photograph is this soft.
_NATURAL_SOFTNESS = 0.9
# The best fraction of the way to the restoration, at 100 samples for each tap; and its growth.
_BASE_TRUST, _TRUST_PER_DECADE, _LEAST_TRUST = 0.47, 0.5, 0.1
_PER_CUT_OFF = 0.8  # a kernel that spills out of its window is often wrong
_MOST_CUT_OFF = 0.15  # the window's own rim holds up to this much of a right kernel
_WEAK_TRUST = 0.55  # of trust: below this, the gain is usually under a dB
# Right kernels leave 0.4 to 0.9 of what no blur leaves.
_RETRY_MISFIT, _MOST_EDGE_MISFIT = 0.9, 0.94
# These catch half of the poor kernels that pass the other checks, and one good one in sixteen.
# A fraction of the top tap; of the mass; times the effective taps.
_VISIBLE_TAP, _ONE_PIECE, _SCATTERED_TAPS = 0.02, 0.87, 2
_LEAST_SHARP = 0.33  # under this, a picture is blurred even if no kernel was found
# Samples, and sharpness; beyond these a second try is wasted.
_RETRY_SAMPLES, CLEARLY_SHARP = 8000, 0.6
_STILL_BLURRED = 0.53  # shrunk, sharp photographs give 0.55 to 0.9
_NIGHT_SKEW = 1.3  # of the grey levels: a few lights in the dark
_CHANNEL_MISMATCH = 0.7  # nats; under one blur, photographs give 0.1 to 0.4 and graphics 0.6


def trust(found: KernelEstimate) -> Tensor:
    """`(B,)`: how far to go from the input toward the restoration, from 0 to 1."""
    decades = (found.samples / 1000).log10().clamp_max(_MOST_DECADES)
    limit = (
        BLURRED + _PER_DECADE * decades + _PER_NAT * found.evidence.clamp(-_MOST_NATS, _MOST_NATS)
    )
    blurred = ((limit - found.sharpness) / _DOUBTFUL_RANGE).clamp(0, 1)
    per_tap = found.samples * found.kernel.square().flatten(1).sum(1)
    fraction = (
        _BASE_TRUST + _TRUST_PER_DECADE * (per_tap / 100).log10() - _PER_CUT_OFF * found.cut_off
    )
    return torch.where(
        _is_natural_softness(found.kernel), 0, blurred * fraction.clamp(_LEAST_TRUST, 1)
    )


def assess(picture: Tensor, found: KernelEstimate) -> tuple[float, Status]:
    """The trust in the kernel of one `(1, C, *space)` picture, and the status."""
    fraction = float(trust(found))
    if fraction == 0:
        # Streaks from lights are sharp themselves, so they hide the blur that drew them.
        plain = _is_natural_softness(found.kernel) and not is_night(picture)
        plain = plain and (found.sharpness > CLEARLY_SHARP or found.unexplained > 0)
        plain = plain and found.sharpness > _LEAST_SHARP and found.remaining > BLURRED
        return 0.0, Status.SHARP if plain else Status.WEAK_BLUR
    # A long window resolves the spectrum so finely that chance alone makes the channels differ.
    window = tuple(min(size, TYPICAL_BLUR - 1) for size in found.kernel.shape[1:])
    if channel_mismatch(picture, window) > _CHANNEL_MISMATCH:
        return _LEAST_TRUST, Status.CHANNELS_DIFFER
    if found.unexplained > _MOST_EDGE_MISFIT:
        return min(fraction, _WEAK_TRUST), Status.WEAK_BLUR
    length = max(*found.kernel.shape[1:], TYPICAL_BLUR) / TYPICAL_BLUR
    if found.remaining < _STILL_BLURRED and length > 1:
        return fraction, Status.BLUR_REMAINS
    if found.cut_off > _MOST_CUT_OFF / length**0.5:  # a long window's rim holds less
        return fraction, Status.TRUNCATED
    if fraction < _WEAK_TRUST:
        return fraction, Status.WEAK_BLUR
    return fraction, Status.AMBIGUOUS if _is_scattered(found.kernel[0].numpy()) else Status.OK


def is_night(picture: Tensor) -> bool:
    """Whether the picture is mostly dark, with a few bright lights."""
    return bool(skewness(picture) > _NIGHT_SKEW)


def deserves_another_try(found: KernelEstimate, status: Status) -> bool:
    """Whether a poor kernel may be the search's fault: the picture is large, and looks blurred."""
    poor = status in (Status.WEAK_BLUR, Status.BLUR_REMAINS) or found.unexplained > _RETRY_MISFIT
    return bool(poor and found.samples > _RETRY_SAMPLES and found.sharpness < CLEARLY_SHARP)


def _is_scattered(kernel: np.ndarray) -> bool:
    """Camera shake is one path. A kernel of many faint pieces was fitted to texture."""
    held = kernel > _VISIBLE_TAP * kernel.max()
    pieces = ndimage.label(held, np.ones([3] * kernel.ndim))[0]
    largest = np.bincount(pieces[held], kernel[held]).max()
    return bool(largest < _ONE_PIECE and held.sum() * np.square(kernel).sum() > _SCATTERED_TAPS)


def _is_natural_softness(kernel: Tensor) -> Tensor:
    centre = last_axes(slice(max(size // 2 - 1, 0), size // 2 + 2) for size in kernel.shape[1:])
    return kernel[centre].flatten(1).sum(1) > _NATURAL_SOFTNESS
