"""A small CNN that corrects a picture by about as much as its noise."""

from typing import Any

from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.blocks import CONVOLUTIONS, Seeded, check_axes, one_channel_each
from rocotorch.unrolled.parts import Part


class ResidualDenoiser(Part):
    """Three convolutions, whose output is scaled by `sigma` and added to the signal.

    Untrained, it changes almost nothing, so it can join a network that works already.

    Args:
        ndim: Axes of the kernel: 1, 2 or 3.
        width: Feature channels.
        seed: The seed of the initial weights.

    Example:
        >>> import rocotorch as rt, torch
        >>> net = rt.UnrolledROCO((5, 5), preset="text", prior=ResidualDenoiser())
        >>> net(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 1, 28, 28])
    """

    def __init__(self, ndim: int = 2, width: int = 16, seed: int = 0) -> None:
        super().__init__()
        if ndim not in CONVOLUTIONS:
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}")
        checks.count("width", width)
        self.ndim, self.config = ndim, {"ndim": ndim, "width": width}
        make, conv = Seeded(seed), CONVOLUTIONS[ndim]
        self.convolutions = nn.Sequential(
            make(conv, 3, width, 3, padding=1, gain=1.4),
            nn.ReLU(inplace=True),
            make(conv, width, width, 3, padding=1, gain=1.4),
            nn.ReLU(inplace=True),
            make(conv, width, 1, 3, padding=1, gain=0.01),
        )

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this prior."""
        check_axes(self, network, self.ndim)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """The `(B, C, *space)` signal, cleaned of noise with the `(B,)` deviations `sigma`."""
        sigma = per_sample(sigma, x)
        # Values within the noise of zero matter most, so they get a feature of their own.
        features = one_channel_each(2 * x, (x / sigma).tanh(), (10 * sigma).tanh().expand_as(x))
        return x + sigma * self.convolutions(features).reshape(x.shape)
