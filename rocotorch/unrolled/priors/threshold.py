"""The firm threshold, as a module."""

from torch import Tensor

from rocotorch.core.proximal import firm
from rocotorch.unrolled.blocks import Gains
from rocotorch.unrolled.parts import Threshold


class FirmThreshold(Threshold):
    """The shrinkage under `starts`: a smooth switch that leaves large values as they are.

    Args:
        sharpness: How abruptly it switches, as the power of the norm over the threshold.
        learn: Train the sharpness.

    Example:
        >>> import torch
        >>> FirmThreshold()(torch.tensor([0.1, 1, 10]), torch.ones(1)).round(decimals=2)
        tensor([ 0.0000,  0.5000, 10.0000])
    """

    def __init__(self, sharpness: float = 8.0, learn: bool = False) -> None:
        super().__init__()
        self.config, self.sharpness = {"sharpness": sharpness, "learn": learn}, sharpness
        self.gains = Gains(1, learn)

    def forward(self, norms: Tensor, threshold: Tensor) -> Tensor:
        """The norms after the threshold."""
        return norms * self.factor(norms.square(), threshold)

    def factor(self, energy: Tensor, threshold: Tensor) -> Tensor:
        """The factor that the threshold puts on values of this `energy`, their square."""
        return firm(energy, threshold, self.gains([self.sharpness], energy)[0])
