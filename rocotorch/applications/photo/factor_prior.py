"""The learned proximal steps of a network with `method="tangent"`."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core import tangent
from rocotorch.core.fourier import Fourier, power
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import crop, extend, last_axes
from rocotorch.core.proximal import Factors, per_sample, positive
from rocotorch.unrolled.blocks import (
    CONVOLUTIONS,
    TRANSPOSED,
    Seeded,
    check_axes,
    check_one_kernel,
    full_precision,
    in_own_type,
    one_channel_each,
)
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Prior

# Fraction of the signal's deviation; at 1, the optimiser's noise outweighs the gain.
_CLEANING_SCALE = 0.15
# An untrained step would spoil an initializer's kernel, so its gate starts nearly shut.
_GATE_BIAS = 4
_TAP_SCALE = 10  # brings the taps of a motion blur to about one, as a CNN likes them


class Features(NamedTuple):
    """What each layer's CNNs hand on to the next layer's."""

    signal: Tensor  # (B·C, width, *half the grid)
    kernel: Tensor  # (B, kernel_width, *kernel_size)


class FactorPrior(Prior):
    """A CNN for each factor, both told the noise, for networks with `method="tangent"`.

    The first CNN cleans the signal, and weights each sample for the kernel's step. The second
    cleans the kernel, which is non-negative. Each sees a summary of the other's features.

    Args:
        ndim: Axes of the kernel: 1, 2 or 3.
        width: Feature channels for the signal. All layers of a network need the same widths.
        kernel_width: Feature channels for the kernel.
        guess_kernel: In the first layer, guess the kernel afresh. Set it to False behind an
            initializer.
        seed: The seed of the initial weights.
        gradient_steps: Of conjugate gradients, in the kernel's step. Fewer suit a kernel that
            earlier layers have nearly found.
        reach: The widest window that the network is trained on. In a wider one, the kernel stays as
            earlier layers found it, since its CNN would cut off the faint taps of a long motion
            blur.

    Example:
        >>> from rocotorch import UnrolledROCO
        >>> net = UnrolledROCO((5, 5), 2, method="tangent", prior=FactorPrior(), standardize=True)
        >>> net(255 * torch.rand(2, 3, 20, 20)).shape
        torch.Size([2, 3, 20, 20])
    """

    fits_kernel = True

    def __init__(
        self,
        ndim: int = 2,
        width: int = 48,
        kernel_width: int = 32,
        guess_kernel: bool = True,
        seed: int = 0,
        gradient_steps: int = 3,
        reach: int | None = None,
    ) -> None:
        super().__init__()
        if ndim not in CONVOLUTIONS:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        checks.count("width", width)
        checks.count("kernel_width", kernel_width)
        checks.count("gradient_steps", gradient_steps)
        if reach is not None:
            checks.count("reach", reach)
        self.ndim, self.kernel_width, self.guess_kernel = ndim, kernel_width, guess_kernel
        self.gradient_steps, self.reach = gradient_steps, reach
        names = "ndim", "kernel_width", "guess_kernel", "gradient_steps", "reach"
        self.config = {"width": width} | {name: getattr(self, name) for name in names}
        make, conv = Seeded(seed), CONVOLUTIONS[ndim]

        def block(channels: int) -> nn.Module:
            return nn.Sequential(
                make(conv, channels, channels, 3, padding=1),
                nn.LeakyReLU(0.1, inplace=True),
                make(conv, channels, channels, 3, padding=1, gain=0.3),
            )

        self.encode = make(conv, 4, width, 4, stride=2, padding=2, gain=0.7)
        self.block = block(width)
        self.decode = make(TRANSPOSED[ndim], width, 2, 4, stride=2, padding=1, gain=0.003)
        self.context = make(nn.Linear, kernel_width + 2, width, gain=0.1)
        self.kernel_encode = make(conv, 5, kernel_width, 3, padding=1, gain=0.7)
        # A motion blur that ends at taps ±k shows at lag 2k, and the stride brings that back to k.
        self.lag_encode = make(conv, 2, kernel_width, 3, stride=2, padding=1, gain=0.7)
        self.kernel_block = block(kernel_width)
        self.kernel_decode = make(conv, kernel_width, 2, 3, padding=1, gain=0.01)
        self.kernel_context = make(nn.Linear, width + 2, kernel_width, gain=0.1)
        # The logs of the whitening's damping and of the kernel step's, the whitening's exponent,
        # and the dual's step. Stored at a tenth, so that they move as fast as the weights do.
        self.scalars = nn.Parameter(torch.tensor([-3.0, -3.5, 0.4, 0.0]) / 10)

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this prior."""
        check_axes(self, network, self.ndim)
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """Clean the signal that the step has just moved, and then fit and clean the kernel."""
        memory = state.memory if isinstance(state.memory, Features) else None
        factors, data, noise = state.factors, state.data, state.noise
        (signal, kernel), fourier, geometry = factors, state.fourier, state.form.geometry
        change = signal - state.previous.signal
        batch, channels = signal.shape[:2]
        level = torch.stack([(noise + 1e-3).log() / 2 + 1, 2 * noise.clamp_max(1)], 1)

        observed = extend(data.seen, geometry)
        inputs = (
            signal,
            4 * change,
            2 * observed * (extend(data.y, geometry) - signal),
            1 - observed,
        )
        features = in_own_type(self.encode, one_channel_each(*inputs))
        summary = level.new_zeros(batch, self.kernel_width)
        if memory is not None:
            features, summary = features + memory.signal, _mean(memory.kernel, batch).to(level)
        context = in_own_type(self.context, torch.cat([summary, level], 1))
        context = self._everywhere(context.repeat_interleave(channels, 0))
        features = features + self.block(features + context)
        decoded = self.decode(features)[last_axes(map(slice, signal.shape[2:]))]
        cleaning, certainty = decoded.to(signal.dtype).unflatten(0, (batch, channels)).unbind(2)
        signal = signal + cleaning * _CLEANING_SCALE

        with full_precision(signal):
            step = torch.zeros_like(kernel)  # which tells the CNNs that the kernel is known
            if not state.form.held_kernel:
                step = self._kernel_step(Factors(signal, kernel), certainty, data, fourier)
            # Detached, because the logarithm's large gradients would dominate training.
            blurred = factors.signal.detach() if self.training else factors.signal
            lags = _edge_statistics(crop(blurred, geometry), fourier)
            central = lags[
                last_axes(slice(k - 1 - k // 2, 2 * k - 1 - k // 2) for k in step.shape[1:])
            ]
        windows = kernel, step, (kernel + step).relu(), *central.unbind(1)
        tap_features = in_own_type(self.kernel_encode, _compressed(*windows))
        tap_features = tap_features + in_own_type(self.lag_encode, _compressed(*lags.unbind(1)))
        if memory is not None:
            tap_features = tap_features + memory.kernel
        summary = torch.cat([_mean(features, batch).to(level), level], 1)
        context = self._everywhere(in_own_type(self.kernel_context, summary))
        tap_features = tap_features + self.kernel_block(tap_features + context)
        tap_features = F.rms_norm(tap_features, tap_features.shape[1:], eps=1e-4)
        gate, offset = self.kernel_decode(tap_features).to(kernel.dtype).unbind(1)
        if state.form.held_kernel or max(geometry.kernel_size) > (self.reach or math.inf):
            kernel = factors.kernel  # its features still go on, as the next layer's CNN reads them
        elif memory is None and self.guess_kernel and not state.source.guessed:
            # From an impulse, training would settle on leaving the kernel as it is.
            kernel = (2 * offset + gate).flatten(1).softmax(1).view_as(kernel)
        else:
            gate = gate if self.guess_kernel else 3 * gate - _GATE_BIAS
            kernel = positive(kernel + 2 * gate.sigmoid() * step) * (3 * (offset / 6).tanh()).exp()
        kernel = kernel / per_sample(kernel.flatten(1).sum(1), kernel)
        if state.admm is None or isinstance(state.admm, Tensor):  # other steps keep their own duals
            dual = 10 * self.scalars[3].to(signal.dtype) * (factors.signal - signal)
            state = state._replace(admm=dual)
        return state._replace(signal=signal, kernel=kernel, memory=Features(features, tap_features))

    def _everywhere(self, values: Tensor) -> Tensor:
        return values[(..., *[None] * self.ndim)]

    def _kernel_step(
        self, factors: Factors, certainty: Tensor, data: Observation, fourier: Fourier
    ) -> Tensor:
        """The change in the kernel that best fits the samples that the CNN is sure of.

        The misfit is deblurred first, so that each weight refers to one place in the signal.
        """
        signal, response = factors.signal, fourier.response(factors.kernel)
        scalars = 10 * self.scalars.to(signal.dtype)
        emphasis = (fourier.roughness(signal) + 0.01) ** scalars[2] / (
            power(response) + scalars[0].exp()
        )
        weight = (3 * (2 * certainty).tanh()).exp()
        weight = weight / per_sample(weight.flatten(1).mean(1), weight)
        whitening, damping = response.conj() * emphasis, scalars[1].exp() + 1e-4
        return tangent.kernel_step(
            signal, response, data, whitening, weight, damping, fourier, self.gradient_steps
        )


def _mean(features: Tensor, batch: int) -> Tensor:
    """Over the positions and each sample's channels: `(batch, width)`."""
    # In this order the gradient keeps the features' channels-last layout, and so their speed.
    rows = features.movedim(1, -1).reshape(batch, -1, features.shape[1])
    return rows.sum(1) / rows.shape[1]


def _compressed(*windows: Tensor) -> Tensor:
    """`(B, *window)` values as the channels of a CNN's input, with the small ones brought out."""
    return (_TAP_SCALE * torch.stack(windows, -1)).asinh().movedim(-1, 1)


def _edge_statistics(signal: Tensor, fourier: Fourier) -> Tensor:
    """The autocorrelation and the cepstrum of the edges, which show the blur that is left.

    Returns `(B, 2, *lags)`, for every lag between two taps.
    """
    axes = [axis for axis in fourier.geometry.axes if signal.shape[axis] > 1]
    edges = [signal.diff(1, axis) for axis in axes] or [0 * signal]  # one sample has none
    energy: Any = sum(power(fourier.forward(part)).sum(1) for part in edges)
    energy = energy / per_sample(energy.flatten(1).mean(1).clamp_min(1e-12), energy)
    whitened = energy * fourier.roughness(signal).sqrt()
    whitened = whitened / per_sample(whitened.flatten(1).mean(1) + 1e-6, energy)
    return fourier.lags(torch.stack([whitened / 3, (energy + 1e-3).log()], 1))
