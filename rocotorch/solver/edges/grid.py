"""Data on a periodic grid that suits the FFT. Under an open boundary, the padding is unseen."""

from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.operators import Fourier, Geometry, fast_length

_GUARD = 3  # samples of padding beyond the kernel's reach, for the differences


class PaddedData:
    """Holds `(B, C, *space)` data in the grid's corner, as `y` (zero where unseen) and `seen`.

    Gradients have one more axis in front, for the direction: `(ndim, B, C, *grid)`.
    """

    def __init__(self, data: Tensor, geometry: Geometry, clipped: Tensor | None = None) -> None:
        padding = []
        for n, k in zip(data.shape[:1:-1], geometry.kernel_size[::-1], strict=True):
            padding += [0, 0 if geometry.circular else fast_length(n + k + _GUARD) - n]
        seen = ~data.isnan()
        self.y = F.pad(torch.where(seen, data, 0), padding)
        self.seen = F.pad(seen.to(data.dtype), padding)
        self.clipped = None if clipped is None else F.pad(clipped.to(data), padding)
        self.kernel_size, self.axes = geometry.kernel_size, geometry.axes
        periodic = Geometry(geometry.kernel_size, "circular", geometry.origin)
        self.fourier = Fourier.around(self.y, periodic)
        self.roughness = self.fourier.roughness(self.y)

    def gradient(self, values: Tensor) -> Tensor:
        """It writes in place, for speed, so no gradient flows through it."""
        slopes = values.new_empty(len(self.axes), *values.shape)
        for out, axis in zip(slopes, self.axes, strict=True):
            lines, rises = values.movedim(axis, 0), out.movedim(axis, 0)
            torch.sub(lines[1:], lines[:-1], out=rises[1:])
            torch.sub(lines[0], lines[-1], out=rises[0])
        return slopes

    def gradient_adjoint(self, slopes: Sequence[Tensor] | Tensor) -> Tensor:
        first, *rest = (s - s.roll(-1, axis) for s, axis in zip(slopes, self.axes, strict=True))
        return sum(rest, start=first)

    @cached_property
    def slopes_seen(self) -> Tensor:
        """One where every difference has both of its samples."""
        return self.seen * torch.stack([self.seen.roll(1, axis) for axis in self.axes]).prod(0)

    @cached_property
    def slopes(self) -> Tensor:
        return self.slopes_seen * self.gradient(self.y)

    def taper(self, sizes: Sequence[int], fade: int) -> Tensor:
        """A weight that is zero unless a box of these `sizes` holds only known gradients."""
        unknown = self._box_sum(1 - self.slopes_seen, sizes)
        inside, fades = (unknown < 0.5).to(self.y.dtype), [fade] * len(sizes)
        return self.slopes_seen * self._box_sum(inside, fades) / fade ** len(sizes)

    def _box_sum(self, values: Tensor, sizes: Sequence[int]) -> Tensor:
        box = tuple(min(size, n) for size, n in zip(sizes, self.fourier.grid, strict=True))
        fourier = Fourier.around(values, Geometry(box, "circular"))
        return fourier.filter(values, fourier.response(values.new_ones(1, *box)))

    def filled(self) -> Tensor:
        """The data, continued smoothly into what is unseen."""
        fourier, smooth = self.fourier, self.y.new_zeros(())
        total, weight = fourier.forward(self.y), fourier.forward(self.seen)
        for reach in (12, 2):  # samples: across a wide gap, and then close to the data
            bell = (-0.5 * reach**2 * self.roughness).exp()
            near = fourier.inverse(weight * bell).relu()
            smooth = (fourier.inverse(total * bell) + 1e-3 * smooth) / (near + 1e-3)
        return torch.where(self.seen > 0, self.y, smooth)
