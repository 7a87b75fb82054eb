"""Data on a periodic grid that suits the FFT. Under an open boundary, the padding is unobserved."""

from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core.edges import gradients_of
from rocotorch.core.fourier import Fourier, fast_length
from rocotorch.core.operators import Geometry

_GUARD = 3  # samples of padding beyond the kernel's reach, for the differences
_WIDE_GAP = 5  # samples; the fit can bridge a narrower one
_CLIPPED_MARGIN = 0.32  # fraction of the kernel's window; a wider one leaves too few edges
# Clipping cuts an edge short, and a kernel fitted to such edges is too peaked. So a highlight is
# first guessed to rise above its bound, by this many times the fall to its surroundings.
_OVERSHOOT, _SURROUNDINGS = 2, 0.2  # the second is a fraction of the kernel's window


def _quick(length: int) -> int:
    """A length for the FFT. Odd ones take three times as long as multiples of four."""
    return 4 * fast_length((length + 3) // 4)


class PaddedData:
    """Holds `(B, C, *space)` data in the grid's corner, as `y` (zero where unobserved) and `seen`.

    A `clipped` sample is observed, but only as a lower bound.
    Gradients have one more axis in front, for the direction: `(ndim, B, C, *grid)`.
    """

    def __init__(self, data: Tensor, geometry: Geometry, clipped: Tensor | None = None) -> None:
        padding = []
        for n, k in zip(data.shape[:1:-1], geometry.kernel_size[::-1], strict=True):
            padding += [0, 0 if geometry.circular else _quick(n + k + _GUARD) - n]
        observed = ~data.isnan()
        self.y = F.pad(torch.where(observed, data, 0), padding)
        self.seen = F.pad(observed.to(data.dtype), padding)
        self.clipped = None if clipped is None else F.pad(clipped.to(data), padding)
        self._exact = observed if clipped is None else observed & ~clipped
        self.kernel_size, self.axes = geometry.kernel_size, geometry.axes
        periodic = Geometry(geometry.kernel_size, "circular", geometry.origin)
        self.fourier = Fourier.around(self.y, periodic)
        self.roughness = self.fourier.roughness(self.y)

    def gradient(self, values: Tensor) -> Tensor:
        """The gradients of values on this grid, stacked by direction."""
        return torch.stack(gradients_of(values, self.axes))

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any sample inside the picture is missing or clipped."""
        return not self._exact.all()

    @cached_property
    def in_view(self) -> Tensor:
        """A mask of the gradients that lie neither in the padding nor in a wide gap."""
        if not self.has_gaps:
            return self.gradients_observed
        box = [_WIDE_GAP if k > 1 else 1 for k in self.kernel_size]
        return self._paired(self.eroded(1 - self.eroded(1 - self.seen, box), box))

    @cached_property
    def gradients_observed(self) -> Tensor:
        """A mask of the gradients between two samples that are observed and not clipped."""
        return self._paired(self.seen if self.clipped is None else self.seen * (1 - self.clipped))

    def _paired(self, mask: Tensor) -> Tensor:
        return mask * torch.stack([mask.roll(1, axis) for axis in self.axes]).prod(0)

    @cached_property
    def gradients(self) -> Tensor:
        """The data's gradients, with zero where they are not observed."""
        return self.gradients_observed * self.gradient(self.y)

    @cached_property
    def clear(self) -> Tensor:
        """A mask of the seen gradients that are not near a clipped sample."""
        if self.clipped is None:
            return self.gradients_observed
        box = [max(int(_CLIPPED_MARGIN * k) | 1, 3) for k in self.kernel_size]
        return self.gradients_observed * self.eroded(1 - self.clipped, box)

    def taper(self, sizes: Sequence[int], fade: int) -> Tensor:
        """A weight that fades to zero near borders and gaps, within a box of these `sizes`."""
        inside, fades = self.eroded(self.in_view, sizes), [fade] * len(sizes)
        if self.clipped is not None:
            inside *= self.clear
        return self.gradients_observed * self._box_sum(inside, fades) / fade ** len(sizes)

    def eroded(self, mask: Tensor, sizes: Sequence[int]) -> Tensor:
        """One where `mask` is one throughout a box of these `sizes`."""
        return (self._box_sum(1 - mask, sizes) < 0.5).to(mask.dtype)

    def _box_sum(self, values: Tensor, sizes: Sequence[int]) -> Tensor:
        box = tuple(min(size, n) for size, n in zip(sizes, self.fourier.grid, strict=True))
        fourier = Fourier.around(values, Geometry(box, "circular"))
        return fourier.filter(values, fourier.response(values.new_ones(1, *box)))

    def completed(self, fit: Tensor) -> Tensor:
        """The data, with `fit` where it is unobserved or lies above a lower bound."""
        data = fit.lerp(self.y, self.seen)
        return data if self.clipped is None else data.addcmul(self.clipped, (fit - data).relu())

    def filled(self) -> Tensor:
        """The data, continued smoothly into what is unobserved."""
        # In samples: across a wide gap, and then close to the data.
        return torch.where(self.seen > 0, self.y, self._local_mean(self.seen, 12, 2))

    @cached_property
    def guess(self) -> Tensor:
        """A first guess at the whole picture: `filled`, with highlights at a likely height."""
        if self.clipped is None:
            return self.filled()
        reach = _SURROUNDINGS * max(self.kernel_size)
        fall = self.y - self._local_mean(self.seen * (1 - self.clipped), 4 * reach, reach)
        depth = 2 * self.fourier.filter(self.clipped, self._gaussian(reach / 2)) - 1
        return self.filled() + _OVERSHOOT * self.clipped * depth.relu() * fall.relu()

    def _local_mean(self, mask: Tensor, far: float, near: float) -> Tensor:
        """The mean of the samples in `mask` that are `near`, or failing that, `far`."""
        fourier, mean = self.fourier, self.y.new_zeros(())
        total, weight = fourier.forward(self.y * mask), fourier.forward(mask)
        for gaussian in map(self._gaussian, (far, near)):
            count = fourier.inverse(weight * gaussian).relu()
            mean = (fourier.inverse(total * gaussian) + 1e-3 * mean) / (count + 1e-3)
        return mean

    def _gaussian(self, deviation: float) -> Tensor:
        return (-0.5 * deviation**2 * self.roughness).exp()
