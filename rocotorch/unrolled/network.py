"""`Network`: a plan, and the layers that run between its start and its finish."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core.proximal import Factors, nonzero
from rocotorch.results.result import Result
from rocotorch.unrolled import description, history, tiles
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.plan import Plan


class Network(nn.Module):
    """The methods of an unrolled network. A subclass gives it its `layers`.

    Every method takes `(B, C, *space)` data, and may be given a kernel: `kernel_size` in shape for
    the whole batch, or `(B, *kernel_size)`. A `kernel` is known, and is held. An `initial_kernel`
    is where the layers begin. Both get a gradient.
    """

    layers: Any
    initializer: nn.Module | None

    def __init__(self, plan: Plan, initializer: nn.Module | None = None) -> None:
        super().__init__()
        self.plan, self.initializer = plan, initializer
        self.form, self.n_kernels = plan.form, plan.n_kernels

    def forward(
        self, y: Tensor, kernel: Any = None, *, initial_kernel: Any = None, returns: str = "signal"
    ) -> Any:
        """Deconvolve `(B, C, *space)` data, and return the signal.

        `returns="estimates"` or `"description_lengths"` gives what those methods do. That is for
        training, since `torch.compile` and hooks see only `forward`.
        """
        checks.choice("returns", returns, ("signal", "estimates", "description_lengths"))
        if returns != "signal":
            return getattr(self, returns)(y, kernel, initial_kernel=initial_kernel)
        if self._needs_tiles(y):
            return self.solve_unchecked(y, kernel, initial_kernel).signal
        return self.finish(self._run(y, kernel, initial_kernel, keep=1)[0])

    def solve(
        self, y: Tensor, kernel: Any = None, *, initial_kernel: Any = None, tol: float = 0
    ) -> Result[Tensor]:
        """Like `forward`, but return a `Result`, with the kernel and the reliability check.

        Without a preset or `starts`, a network has no such check: its status is `UNCHECKED`.

        With `tol`, each sample stops at the first layer that changes its x by less than that
        fraction of its norm. `iterations` says where, and `converged` whether it did.
        """
        checks.number("tol", tol, allow_zero=True)
        return self._solve(y, kernel, initial_kernel, tol=tol)

    def solve_unchecked(self, y: Tensor, kernel: Any, initial_kernel: Any = None) -> Result[Tensor]:
        """`solve` without the reliability check, which takes time and cannot be transformed."""
        return self._solve(y, kernel, initial_kernel, checked=False)

    def history(
        self, y: Tensor, kernel: Any = None, *, initial_kernel: Any = None
    ) -> dict[str, Tensor]:
        """The course of the ADMM iteration, as a `(layers, B)` tensor under each name.

        Norms are in y's units. With several starts, it follows the run that ends best.

        Returns:
            `"rho"`; `"primal_residual"`, ‖Z − Q‖; `"dual_residual"`, ρ times the change in Q;
            `"misfit"`, ‖y − x ∗ h‖; and `"objective"`, ‖Q‖₂,₁ + (μ/2)‖y − x ∗ h‖², whose second
            term is left out for exact data. The residuals are left out, with a warning, if a
            layer's step is not ADMM.

        Example:
            >>> from rocotorch import ROCO
            >>> ROCO(5, 8).history(torch.rand(2, 1, 50))["primal_residual"].shape
            torch.Size([8, 2])
        """
        return history.record(self, self.start(y, kernel, initial_kernel=initial_kernel))

    def start(self, y: Tensor, kernel: Any = None, *, initial_kernel: Any = None) -> Iterate:
        """The `Iterate` that the first layer receives."""
        layers = list(self.layers)
        state = self.plan.start(y, len(layers), kernel, initial_kernel, self.initializer)
        tied = all(layer is layers[0] for layer in layers)
        return state._replace(same_rho=tied and getattr(layers[0], "rho_growth", 1) == 1)

    def finish(self, state: Iterate) -> Tensor:
        """The signal in the input's shape, units and type, from the last layer's `Iterate`."""
        return self.plan.finish(state, not self.training).signal

    def estimates(
        self, y: Tensor, kernel: Any = None, *, initial_kernel: Any = None
    ) -> list[Factors]:
        """The signal and the kernel at the start and after each layer, for deep supervision."""
        path = self._run(y, kernel, initial_kernel)
        return [self.plan.finish(state, not self.training) for state in path]

    def description_lengths(
        self, y: Tensor, kernel: Any = None, *, initial_kernel: Any = None
    ) -> Tensor:
        """`(layers, B)`: how many nats for each sample it takes to encode y, after each layer.

        It needs no truth, so it serves as the loss on real recordings. It is in y's own units.
        """
        first, *path = self._run(y, kernel, initial_kernel)
        lengths = torch.stack([description.length(state) for state in path])
        lengths = lengths / first.data.seen.flatten(1).sum(1).clamp_min(1) / 2
        units = nonzero(first.source.unit.flatten().abs())
        return lengths.unflatten(1, (-1, first.runs)).amin(2) + units.log()

    def rho_by_layer(self) -> Tensor:
        """The ρ that each layer uses, with `rho_growth`."""
        last = max(len(self.layers) - 1, 1)
        return torch.stack(
            [each.rho * each.rho_growth ** (i / last) for i, each in enumerate(self.layers)]
        )

    def _needs_tiles(self, y: Tensor) -> bool:
        """Whether to solve in tiles. It raises if a gradient would need too much memory."""
        if not self.plan.needs_tiles(y):
            return False
        weights = any(weight.requires_grad for weight in self.parameters())
        if torch.is_grad_enabled() and (weights or y.requires_grad):
            tiles.check_gradient_fits(y, all(layer.checkpoint for layer in self.layers))
        return True

    def _solve(
        self, y: Tensor, kernel: Any, initial: Any, tol: float = 0, checked: bool = True
    ) -> Result[Tensor]:
        whole = functools.partial(self._solve_whole, tol=tol, checked=checked)
        if self._needs_tiles(y):
            return tiles.solve(whole, y, *self.plan.given_kernels(y, kernel, initial))
        return whole(y, kernel, initial)

    def _solve_whole(
        self,
        y: Tensor,
        kernel: Any,
        initial_kernel: Any = None,
        tol: float = 0,
        checked: bool = True,
    ) -> Result[Tensor]:
        if tol:
            return history.solve_to_tolerance(
                self, self.start(y, kernel, initial_kernel=initial_kernel), tol
            )
        earlier, last = self._run(y, kernel, initial_kernel, keep=2)
        return self.plan.result(earlier, last, not self.training, checked)

    def _run(self, y: Tensor, kernel: Any, initial: Any, keep: int = 0) -> list[Iterate]:
        """The iterate at the start and after each layer; or only the last `keep` of them."""
        path = [self.start(y, kernel, initial_kernel=initial)]
        layers = list(self.layers)
        count = min(keep or len(layers), len(layers))
        if self.plan.fused and (last := self.plan.fused(layers, path[0], count)):
            return [*path, *last][-keep:]
        for layer in layers:
            state = layer(path[-1])
            path[-1] = path[-1]._replace(admm=None, memory=None)  # which may be large
            path = [*path, state][-keep:]
        return path
