"""The learned prior that an unrolled network applies inside each rank-one step."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core.fourier import Fourier
from rocotorch.core.operators import Geometry, extend, last_axes, spread
from rocotorch.core.proximal import Factors, rescaled
from rocotorch.core.tangent import signal_step, wiener_filter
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


class ConvPrior(Prior):
    """Improve both factors inside the rank-one step.

    A Wiener step fits the signal to the data. A small CNN cleans it and says how sure it is of
    each sample. A Gauss-Newton step then fits the kernel to the samples that it is sure of. The
    CNN hands its features on to the next layer's.

    Args:
        ndim: Axes of the kernel: 1, 2 or 3.
        width: Feature channels. All layers of a network need the same width.
        seed: The seed of the initial weights.

    Example:
        >>> from rocotorch import UnrolledROCO
        >>> UnrolledROCO(7, layers=2, prior=ConvPrior(ndim=1))(torch.rand(2, 1, 50)).shape
        torch.Size([2, 1, 50])
    """

    def __init__(self, ndim: int = 2, width: int = 48, seed: int = 0) -> None:
        super().__init__()
        if ndim not in CONVOLUTIONS:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        checks.count("width", width)
        self.ndim, self.config = ndim, {"ndim": ndim, "width": width}
        make, conv = Seeded(seed), CONVOLUTIONS[ndim]
        self.encode = make(conv, 4, width, 4, stride=2, padding=2, gain=0.7)
        self.block = nn.Sequential(
            make(conv, width, width, 3, padding=1),
            nn.ReLU(),
            make(conv, width, width, 3, padding=1, gain=0.3),
        )
        self.decode = make(TRANSPOSED[ndim], width, 2, 4, stride=2, padding=1, gain=0.003)
        # The logit of the trust in the ADMM step, and the logs of three dampings. They are stored
        # at a tenth, so that they move as fast as the weights do. Stored files fix the name.
        self.knobs = nn.Parameter(torch.tensor([-2.0, -3.0, -3.0, -2.0]) / 10)

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this prior."""
        check_axes(self, network, self.ndim)
        check_one_kernel(self, network)

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a cleaned signal and a refitted kernel."""
        previous, memory, data, form = state.previous, state.memory, state.data, state.form
        geometry, dtype = form.geometry, data.y.dtype
        scalars = 10 * self.knobs.to(dtype)
        trust = scalars[0].sigmoid()
        signal_damping, kernel_damping, step_damping = scalars[1:].exp()

        projected = rescaled(state.factors, form.nonnegative_kernel)
        signal = previous.signal.lerp(projected.signal, trust)
        kernel = previous.kernel.lerp(projected.kernel, trust)
        fourier = Fourier.periodic(signal.shape[2:], geometry)
        response = fourier.response(kernel)
        correction = signal_step(signal, response, data, signal_damping, fourier)
        signal = signal + correction

        inputs = signal, 4 * correction, projected.signal - signal, extend(data.y, geometry)
        features = in_own_type(self.encode, one_channel_each(*inputs))
        if isinstance(memory, Tensor):  # and not what another kind of prior kept
            features = features + memory
        features = features + self.block(features)
        decoded = self.decode(features)[last_axes([slice(n) for n in signal.shape[2:]])]
        change, certainty = decoded.to(dtype).unflatten(0, signal.shape[:2]).unbind(2)
        signal = signal + change
        if form.nonnegative:
            signal = signal.relu()
        if form.held_kernel:
            return state._replace(signal=signal, kernel=kernel, memory=features)

        with full_precision(signal):
            error = signal_step(signal, response, data, kernel_damping, fourier)
            slope = fourier.filter(signal, wiener_filter(response, kernel_damping))
            weight = (4 * (2 * certainty).tanh()).exp()
            kernel = kernel + _kernel_step(slope, error, weight, step_damping, geometry)
        if form.nonnegative_kernel:
            kernel = F.softplus(kernel, beta=1000)
        kernel = rescaled(Factors(signal, kernel), form.nonnegative_kernel).kernel
        return state._replace(signal=signal, kernel=kernel, memory=features)


def _kernel_step(
    slope: Tensor, error: Tensor, weight: Tensor, damping: Tensor, geometry: Geometry
) -> Tensor:
    """The δ that minimises Σ weight·(error − slope ∗ δ)², damped."""
    # Spreading a mirrored signal gives the mirrored rows of its convolution matrix.
    periodic = Geometry(geometry.kernel_size, "circular", geometry.origin)
    rows = spread(slope.flip(geometry.axes), periodic)
    weighted = rows * weight.flip(geometry.axes).flatten(1).unsqueeze(1)
    gram = weighted @ rows.mT
    gradient = error.flip(geometry.axes).flatten(1).unsqueeze(1) @ weighted.mT
    level = gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    identity = torch.eye(geometry.taps, dtype=gram.dtype, device=gram.device)
    damped = gram + ((damping + 1e-5) * level).clamp_min(1e-8) * identity
    return torch.linalg.solve_ex(damped, gradient.mT)[0].reshape(-1, *geometry.kernel_size)
