"""Convolution by FFT. Every filter in the PyTorch code goes through `Fourier`."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from rocotorch.core.operators import Geometry, crop, extend, wrapped

_FAST_LENGTHS = sorted(
    n
    for a in range(31)
    for b in range(19)
    for c in range(13)
    if 4 <= (n := 2**a * 3**b * 5**c) <= 2**30
)
_LOOKED_UP: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()  # for each trace
# Samples; in a smaller transform, calling Python costs more than `_RealFFT` saves.
_CUSTOM_BACKWARD_SAMPLES = 2**14


def fast_length(length: int) -> int:
    """The next length with no prime factor above 5. Unlike SciPy's, it can be compiled."""
    if isinstance(length, torch.SymInt):
        return _free_fast_length(length)
    length = operator.index(length)  # a compiler then fixes the size, which int() would leave free
    while pow(30, length.bit_length(), length):
        length += 1
    return length


def _free_fast_length(length: Any) -> int:
    """The same for a length that `torch.export` leaves free, which is looked up when it is run.

    Each lookup makes a new unknown that the exporter must reason about, so they are shared.
    """
    known = _LOOKED_UP.setdefault(get_proxy_mode() or length.node, {})
    if (key := str(length)) not in known:
        table = torch.tensor(_FAST_LENGTHS, device="cpu")
        known[key] = found = table.where(table >= length, _FAST_LENGTHS[-1]).amin(0).item()
        torch._check(found >= 4)
        torch._check(found >= length)
    return known[key]


def power(spectrum: Tensor) -> Tensor:
    """The squared magnitude of a spectrum, with a finite gradient at zero."""
    real, imaginary = torch.view_as_real(spectrum.resolve_conj()).unbind(-1)
    return real.square().addcmul(imaginary, imaginary)


def with_axis(values: Tensor, axis: int) -> Tensor:
    """`unsqueeze`, written as a view, because ONNX can do only that with complex values."""
    return values.view(*values.shape[:axis], 1, *values.shape[axis:])


def _transform(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    if isinstance(values.shape[-1], torch.SymInt) and len(axes) > 1:
        # Two transforms make the exporter record the intermediate shape, which ONNX Runtime would
        # infer wrongly.
        return torch.fft.fftn(torch.fft.rfft(values), dim=axes[:-1])
    if (
        torch.compiler.is_compiling()
        or not values.requires_grad
        or values.numel() < _CUSTOM_BACKWARD_SAMPLES
    ):
        return torch.fft.rfftn(values, dim=axes)
    return _RealFFT.apply(values, axes)


class _RealFFT(torch.autograd.Function):
    """`rfftn`. PyTorch's own keeps its input, and goes back by a complex transform of full size."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, axes: tuple[int, ...]) -> Tensor:
        return torch.fft.rfftn(values, dim=axes)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, ctx.axes = inputs
        ctx.lengths = values.shape[-len(ctx.axes) :]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        # `irfftn` counts twice each frequency whose mirror image is left out.
        (spectrum,), length = cotangents, ctx.lengths[-1]
        turns = torch.arange(spectrum.shape[-1], device=spectrum.device)
        halved = spectrum * torch.where(2 * turns % length == 0, 1, 0.5).to(spectrum.dtype)
        return torch.fft.irfftn(halved, s=ctx.lengths, dim=ctx.axes, norm="forward"), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return torch.fft.rfftn(tangents[0], dim=ctx.axes)


@dataclass(frozen=True)
class Fourier:
    """Real FFTs over the last axes of signals that lie on a `grid`.

    The transforms have `lengths`, which may be longer than the grid because that is faster.
    """

    geometry: Geometry
    grid: tuple[int, ...]
    lengths: tuple[int, ...]
    # Tensors that depend on a symbolic size. Sharing them keeps an exported graph small.
    _traced: dict[Any, Tensor] = field(default_factory=dict, init=False, compare=False, repr=False)

    @classmethod
    def around(cls, signal: Tensor, geometry: Geometry) -> "Fourier":
        """Transforms for this signal, padded to fast lengths unless the boundary is circular."""
        grid = tuple(signal.shape[-geometry.ndim :])
        return cls(geometry, grid, grid if geometry.circular else tuple(map(fast_length, grid)))

    @classmethod
    def periodic(cls, grid: Sequence[int], geometry: Geometry) -> "Fourier":
        """Transforms without padding, so that a filter wraps around the ends of the grid."""
        return cls(geometry, tuple(grid), tuple(grid))

    def forward(self, signal: Tensor) -> Tensor:
        """The spectrum of a signal."""
        padded = self._padded(signal) if self._may_be_short(signal) else signal
        return _transform(padded, self.geometry.axes)

    def inverse(self, spectrum: Tensor) -> Tensor:
        """The signal that has this spectrum."""
        signal = self._lags(spectrum)
        for axis in self.geometry.axes:
            signal = signal.narrow(axis, 0, self.grid[axis])
        return signal

    def of_data(self, data: Tensor) -> Tensor:
        """The spectrum of data, which is taken as zero beyond an open boundary."""
        return self.forward(extend(data, self.geometry))

    def to_data(self, spectrum: Tensor) -> Tensor:
        """The inverse of `of_data`."""
        return crop(self.inverse(spectrum), self.geometry)

    def filter(self, signal: Tensor, response: Tensor) -> Tensor:
        """The signal with its spectrum multiplied by `response`."""
        return self.inverse(self.forward(signal) * response)

    def response(self, kernel: Tensor) -> Tensor:
        """The frequency response of `(B, *kernel_size)` kernels, with an axis for the channels."""
        geometry, padded = self.geometry, self._padded(kernel.unsqueeze(1))
        centred = padded.roll([-o for o in geometry.lag_zero], geometry.axes)
        return _transform(centred, geometry.axes)

    def taps(self, spectrum: Tensor) -> Tensor:
        """The inverse transform, at the lags that lie in the kernel's window."""
        return self.window(self._lags(spectrum))

    def window(self, lags: Tensor) -> Tensor:
        """The kernel's window, cut from values that are given at every lag."""
        return self._at(lags, [-o for o in self.geometry.lag_zero], self.geometry.kernel_size)

    def lags(self, spectrum: Tensor) -> Tensor:
        """The inverse transform, at every lag between two of K taps: from 1 − K to K − 1."""
        if not spectrum.is_complex():
            spectrum = torch.complex(spectrum, 0 * spectrum)
        sizes = self.geometry.kernel_size
        return self._at(self._lags(spectrum), [1 - k for k in sizes], [2 * k - 1 for k in sizes])

    def for_taps(self) -> "Fourier":
        """Transforms twice as long as the kernel, on which taps can be filtered with no wrap."""
        sizes = self.geometry.kernel_size
        return Fourier(self.geometry, sizes, tuple(2 * size for size in sizes))

    def toeplitz_response(self, lags: Tensor) -> Tensor:
        """The response on the grid of `for_taps` that convolves a kernel with these `lags`."""
        geometry = self.geometry
        wrapped_lags = F.pad(lags, [1, 0] * geometry.ndim).roll(geometry.kernel_size, geometry.axes)
        return self.for_taps().forward(wrapped_lags)

    def smoothed(self, values: Tensor, sigma: float) -> Tensor:
        """The values under a Gaussian filter with a standard deviation of `sigma` samples."""
        return self.filter(values, (-0.5 * sigma**2 * self.roughness(values)).exp())

    def roughness(self, like: Tensor) -> Tensor:
        """The squared gain of the gradient at each frequency."""
        total = like.new_zeros(())
        for axis, length in zip(self.geometry.axes, self.lengths, strict=True):
            count = length // 2 + 1 if axis == -1 else length
            turns = torch.arange(count, dtype=like.dtype, device=like.device) / length
            total = total + (2 * (torch.pi * turns).sin()).square().view(-1, *[1] * (-axis - 1))
        return total

    def _lags(self, spectrum: Tensor) -> Tensor:
        axes, length = self.geometry.axes, self.lengths[-1]
        if not isinstance(length, torch.SymInt):
            return torch.fft.irfftn(spectrum, s=self.lengths, dim=axes)
        # ONNX Runtime infers a wrong shape for a real inverse of free length, so this is complex.
        if "weights" not in self._traced:
            turns = torch.arange(spectrum.shape[-1], device=spectrum.device)
            self._traced["weights"] = torch.where(wrapped(2 * turns, length) == 0, 1.0, 2.0)[
                :, None
            ]
        parts = torch.view_as_real(spectrum.resolve_conj()) * self._traced["weights"]
        whole = torch.view_as_complex(F.pad(parts, [0, 0, 0, length - spectrum.shape[-1]]))
        return torch.view_as_real(torch.fft.ifftn(whole, dim=axes))[..., 0]

    def _padded(self, values: Tensor) -> Tensor:
        axes = self.geometry.axes[::-1]
        return F.pad(values, [n for a in axes for n in (0, self.lengths[a] - values.shape[a])])

    def _may_be_short(self, signal: Tensor) -> bool:
        """Treat symbolic sizes as needing padding, so that an exported graph keeps them dynamic."""
        pairs = zip(signal.shape[::-1], self.lengths[::-1], strict=False)
        return not all(isinstance(a, int) and isinstance(b, int) and a == b for a, b in pairs)

    def _at(self, values: Tensor, first: Sequence[int], counts: Sequence[int]) -> Tensor:
        for axis, lag, count in zip(self.geometry.axes, first, counts, strict=True):
            length, key = values.shape[axis], (axis, lag, count)
            if (lags := self._traced.get(key)) is None:
                lags = torch.arange(lag, lag + count, device=values.device)
                if isinstance(length, int):
                    lags = lags % length
                else:
                    lags = self._traced[key] = wrapped(lags, length)
            values = values.index_select(axis, lags)
        return values
