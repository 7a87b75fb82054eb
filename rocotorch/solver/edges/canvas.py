"""Data on a periodic grid that suits the FFT. Under an open boundary, the padding is unseen."""

from functools import cached_property

import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from rocotorch.operators import Geometry, power, transfer


class Canvas:
    """Holds `(C, *space)` data in the grid's corner, as `y` (zero where unseen) and `seen`."""

    def __init__(self, data: Tensor, geometry: Geometry) -> None:
        self.geometry, self.axes, self.space = geometry, geometry.axes, data.shape[1:]
        self.grid = tuple(
            n if geometry.circular else next_fast_len(n + k + 3, real=True)
            for n, k in zip(self.space, geometry.kernel_size, strict=True)
        )
        padding = [side for a in self.axes[::-1] for side in (0, self.grid[a] - self.space[a])]
        self.y = F.pad(data.nan_to_num(), padding)
        self.seen = F.pad((~data.isnan()).to(data.dtype), padding)

        frequencies = [torch.fft.fftfreq(n, dtype=data.dtype) for n in self.grid]
        frequencies[-1] = frequencies[-1][: self.grid[-1] // 2 + 1]
        turns = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).unsqueeze(1)
        self.differences = 1 - torch.exp(-2j * torch.pi * turns)  # x[n] − x[n − 1], per axis
        self.roughness = power(self.differences).sum(0)

    @cached_property
    def within(self) -> Tensor:
        """One under the data, and zero in the padding."""
        return self._inset([0] * len(self.space))

    @cached_property
    def clear(self) -> Tensor:
        """One at the seen samples that nothing in the padding reaches."""
        return self.seen * self._inset([max(pair) for pair in self.geometry.margins])

    def _inset(self, rims: list[int]) -> Tensor:
        mask = self.y.new_zeros(self.grid)
        mask[tuple(slice(rim, n - rim) for rim, n in zip(rims, self.space, strict=True))] = 1
        return mask

    def fft(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, dim=self.axes)

    def ifft(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, s=self.grid, dim=self.axes)

    def response(self, kernel: Tensor) -> Tensor:
        return transfer(kernel, self.geometry, self.grid)

    def filled(self) -> Tensor:
        """The data, continued smoothly into what is unseen."""
        total, weight = self.fft(self.y), self.fft(self.seen)
        smooth = self.y.sum(self.axes, True) / self.seen.sum(self.axes, True).clamp_min(1)
        for reach in (16, 4, 1):
            bell = torch.exp(-0.5 * reach**2 * self.roughness)
            near = self.ifft(weight * bell).relu()
            smooth = (self.ifft(total * bell) + 1e-3 * smooth) / (near + 1e-3)
        return smooth.lerp(self.y, self.seen)


def gradients(y: Tensor, geometry: Geometry) -> Tensor:
    """The differences of `(C, *space)` data along each axis, as channels; NaN where unknown."""
    slopes = []
    for axis in geometry.axes:
        slope = y - y.roll(1, axis)
        if not geometry.circular:
            slope.narrow(axis, 0, 1).fill_(torch.nan)
        slopes.append(slope)
    return torch.cat(slopes)
