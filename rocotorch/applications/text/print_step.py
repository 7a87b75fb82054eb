"""The step of `preset="print"`: the preconditioned step, with a learned prior on the kernel."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core import preconditioned, taps
from rocotorch.core.proximal import per_sample
from rocotorch.unrolled.blocks import Seeded, in_own_type
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep, StepState

_INITIAL_SCALARS = {
    "initial_variance": 0.003,
    "damping": 0.01,
    "damping_by_variance": 3.0,
    "smoothing": 0.3,
    "dual_weight": 0.3,
    "threshold": 0.02,
    "threshold_by_variance": 2.5,
    "ridge": 0.1,
    "kernel_relaxation": 1.5,
    "offset_rate": 0.01,
    "tap_threshold": 0.5,
}
_FLAT_WEIGHT = 0.02  # of the lowest frequencies in the kernel's fit, where lighting dominates
# Fraction of the highest tap; unbounded, training can clip every tap and never recover.
_MOST_OFFSET = 0.25
_TAP_GAIN = 5  # under asinh, it lets the CNN see faint taps beside the highest


class PrintStep(PreconditionedStep):
    """The preconditioned step for a photograph's kernel, which a small CNN then cleans.

    The kernel is fitted to the gradients. The CNN sees the old kernel and its update, and corrects
    their sum. The kernel is then centred, which holds the picture in place.

    Args:
        width: Feature channels of the CNN.
        seed: The seed of its initial weights.

    Example:
        >>> import rocotorch as rt
        >>> net = rt.UnrolledROCO((7, 7), 2, preset="print", step=PrintStep(width=4))
        >>> net.solve(torch.rand(1, 3, 32, 32)).kernel.shape
        torch.Size([1, 7, 7])
    """

    def __init__(self, width: int = 16, seed: int = 0) -> None:
        super().__init__(True, _INITIAL_SCALARS, gradient_steps=5)
        checks.count("width", width)
        self.config, make = {"width": width}, Seeded(seed)
        self.kernel_net = nn.Sequential(
            make(nn.Conv2d, 5, width, 3, padding=1),
            nn.ReLU(inplace=True),
            make(nn.Conv2d, width, width, 3, padding=1, gain=1.4),
            nn.ReLU(inplace=True),
            make(nn.Conv2d, width, 2, 3, padding=1, gain=0.01),
        )

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this step."""
        super().check_suits(network)
        checks.two_axes(network["kernel_size"])
        if not network["nonnegative_kernel"]:
            raise ValueError("PrintStep fits a camera's blur; set nonnegative_kernel=True")

    def kernel_change(
        self,
        state: Iterate,
        X: Tensor,
        E: Tensor,
        D: Tensor,
        last: StepState,
        variance: Tensor,
        c: dict[str, Any],
    ) -> Tensor:
        """δh with momentum, as the CNN corrects it."""
        h, velocity, (fourier, roughness, _) = state.kernel, last.velocity, last.constants
        D = D * (roughness + _FLAT_WEIGHT)
        delta = preconditioned.kernel_update(X, E, D, c["ridge"], fourier, self.gradient_steps)
        moved = h + c["kernel_relaxation"] * delta + c["momentum"] * velocity

        top = per_sample(moved.flatten(1).amax(1).maximum(h.flatten(1).amax(1) / 2), h)
        error = variance.squeeze(1).clamp_min(1e-12).sqrt()
        views = torch.stack([h, moved, 3 * delta, velocity, (error * top).expand_as(h)], 1)
        views = (_TAP_GAIN * views / top[:, None]).asinh()
        gate, offset = in_own_type(self.kernel_net, views).to(h.dtype).unbind(1)
        offset = _MOST_OFFSET * F.softsign(offset - c["tap_threshold"] * error)
        cleaned = F.softplus(moved / top + offset, beta=100) + 1e-3 * h / top
        cleaned = cleaned * F.softsign(gate).exp()
        cleaned = cleaned / per_sample(cleaned.flatten(1).sum(1), h)
        if state.form.geometry.origin == "center":
            cleaned = taps.resampled(cleaned, h.shape[1:])
        return cleaned - h
