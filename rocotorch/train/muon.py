"""The optimiser of the shipped recipes."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315), 5  # Jordan's coefficients, and the steps that they need
_UPDATE_RMS = 0.2  # in learning rates, as is usual for Adam; at 0.6 the shipped networks' units die
_SMALLEST_MATRIX = 16  # rows and columns; thinner weights are input and output layers


class Muon(torch.optim.Optimizer):
    """Momentum, orthogonalised for each weight matrix (Jordan et al., 2024); Adam for the rest.

    `torch.optim.Muon` takes only 2D weights, so it cannot train convolutions.

    Args:
        params: The parameters.
        lr: The learning rate, on AdamW's scale.
        betas: The decay of the momentum, and of Adam's mean square.
        weight_decay: Decoupled, and for the matrices alone.

    Example:
        >>> from rocotorch import UnrolledROCO
        >>> from rocotorch.train import DeblurModule
        >>> module = DeblurModule(UnrolledROCO((5, 5)), optimizer=Muon)
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 2e-3,
        betas: tuple[float, float] = (0.9, 0.98),
        weight_decay: float = 0.03,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], float] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                by_shape = defaultdict(list)
                for weight in group["params"]:
                    by_shape[weight.shape].append(weight)
                for weights in by_shape.values():
                    if any(weight.grad is not None for weight in weights):
                        self._update(weights, group)
        return loss

    def _update(self, weights: list[Any], group: dict[str, Any]) -> None:
        """Weights of one shape are stacked, as most of the time would go to dispatch otherwise."""
        (first, second), state = group["betas"], self.state[weights[0]]
        gradient = torch.stack([torch.zeros_like(w) if w.grad is None else w.grad for w in weights])
        if not state or state["mean"].shape != gradient.shape:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["step"] += 1
        mean = state["mean"].lerp_(gradient, 1 - first)
        rows = weights[0].shape[0] if weights[0].ndim > 1 else 1
        if min(rows, weights[0].numel() // rows) >= _SMALLEST_MATRIX:
            update = _orthogonalized(gradient.lerp(mean, first).flatten(2)).view_as(gradient)
            decay = group["weight_decay"]
        else:
            square = state["square"].lerp_(gradient.square(), 1 - second)
            size = (square / (1 - second ** state["step"])).sqrt() + 1e-8
            update, decay = mean / (1 - first ** state["step"]) / size, 0
        for weight, change in zip(weights, update, strict=True):
            if weight.grad is not None:  # a part that sat idle, or is frozen, stays as it is
                weight.mul_(1 - group["lr"] * decay).sub_(change, alpha=group["lr"])


def _orthogonalized(matrices: Tensor) -> Tensor:
    """Each matrix with its singular values brought near to one value."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalized(matrices.mT).mT.contiguous()
    (a, b, c), steps = _NEWTON_SCHULZ
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(steps):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x * (_UPDATE_RMS * x.shape[2] ** 0.5)
