"""A plain U-Net, the yardstick for the unrolled networks."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def _block(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(outputs, outputs, 3, padding=1),
        nn.ReLU(),
    )


class UNet(nn.Module):
    """Three scales, with skip connections and a residual output."""

    def __init__(self, width: int = 34) -> None:
        super().__init__()
        self.fine, self.middle = _block(1, width), _block(width, 2 * width)
        self.coarse = _block(2 * width, 4 * width)
        self.up_middle, self.up_fine = _block(6 * width, 2 * width), _block(3 * width, width)
        self.out = nn.Conv2d(width, 1, 1)

    def forward(self, y: Tensor) -> Tensor:
        height, width = y.shape[2:]
        fine = self.fine(F.pad(y, [0, -width % 4, 0, -height % 4], mode="replicate"))
        middle = self.middle(F.max_pool2d(fine, 2))
        coarse = self.coarse(F.max_pool2d(middle, 2))
        middle = self.up_middle(torch.cat([middle, F.interpolate(coarse, scale_factor=2)], 1))
        fine = self.up_fine(torch.cat([fine, F.interpolate(middle, scale_factor=2)], 1))
        return y + self.out(fine)[..., :height, :width]
