"""`Layer`: one iteration, which maps an `Iterate` to the next."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from rocotorch.core import proximal
from rocotorch.core.iteration import Shrinkage
from rocotorch.core.operators import Geometry
from rocotorch.unrolled.blocks import gain
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.priors import denoisers

Stage = Callable[[Iterate], Iterate]
_KERNEL_ERROR = 0.1  # of the data's scale: about what a first, rough kernel leaves unexplained


@dataclass(frozen=True)
class Parts:
    """What one layer is made of. `assembly.parts` chooses them."""

    geometry: Geometry
    step: nn.Module
    rho: float
    rho_growth: float = 1.0
    learn_rho: bool = False
    learn_data_weight: bool = False
    prior: nn.Module | None = None
    denoise: Callable[[nn.Module, Iterate], Iterate] = denoisers.called  # applies the prior
    shrinkage: nn.Module | None = None
    shrink: Shrinkage = proximal.shrinkage  # the step's, unless `shrinkage` takes its place
    kernel_prior: nn.Module | None = None
    checkpoint: bool = False
    carried: float = 1.0  # in training, the share of the gradient that goes on to earlier layers


class Layer(nn.Module):
    """The step; the prior and the shrinkage; the step's `after_prior`; and the kernel's prior."""

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self.geometry, self.checkpoint = parts.geometry, parts.checkpoint
        self.first_rho, self.rho_growth = parts.rho, parts.rho_growth
        self.denoise, self.shrink, self.carried = parts.denoise, parts.shrink, parts.carried
        # A stored optimiser knows the parameters by this order.
        self.prior, self.shrinkage = parts.prior, parts.shrinkage
        self.kernel_prior, self.step = parts.kernel_prior, parts.step
        self.log_rho_gain = nn.Parameter(torch.zeros(())) if parts.learn_rho else None
        self.log_model_error = nn.Parameter(torch.zeros(())) if parts.learn_data_weight else None

    @property
    def rho(self) -> Tensor:
        """The present ρ, before `rho_growth`."""
        if self.log_rho_gain is None:
            return torch.tensor(self.first_rho, dtype=torch.float64)
        return self.first_rho * gain(self.log_rho_gain)

    def forward(self, state: Iterate) -> Iterate:
        """The next iterate."""
        if self.carried < 1 and self.training and any(p.requires_grad for p in self.parameters()):
            state = state.damped(self.carried)
        if self.checkpoint and torch.is_grad_enabled():
            return torch.utils.checkpoint.checkpoint(self._advance, state, use_reentrant=False)
        return self._advance(state)

    def _advance(self, given: Iterate) -> Iterate:
        rho = self.first_rho if self.log_rho_gain is None else self.rho
        weight = given.data.inverse_data_weight
        state = given._replace(
            threshold=given.scale / (rho * self.rho_growth**given.progress),
            shrink=self._shrink(),
            previous=given.factors,
            certainty=None,
        )
        if self.log_model_error is not None:
            error = _KERNEL_ERROR * state.scale * gain(self.log_model_error)
            loosened = (weight.square() + error.square()).sqrt()
            state = state._replace(data=state.data._replace(inverse_data_weight=loosened))
        for name, stage in self._stages():
            state = _checked(name, stage(state), given)
            if given.form.held_kernel and state.kernel is not given.kernel:
                state = state.projected(given.kernel)
        return state._replace(
            signal=state.signal.relu() if state.form.nonnegative else state.signal,
            data=state.data._replace(inverse_data_weight=weight),
            layer=given.layer + 1,
        )

    def _stages(self) -> Iterator[tuple[str, Stage]]:
        yield "step", self.step
        if self.prior is not None:
            yield "prior", functools.partial(self.denoise, self.prior)
        if self.shrinkage is not None and maps_iterate(self.shrinkage):
            yield "shrinkage", self.shrinkage
        if hasattr(self.step, "after_prior") and not fits_kernel(self.prior):
            yield "step", self.step.after_prior  # type: ignore[misc]
        if self.kernel_prior is not None:
            yield "kernel_prior", self._with_kernel_prior

    def _with_kernel_prior(self, state: Iterate) -> Iterate:
        return denoisers.with_kernel_prior(self.kernel_prior, state, self.geometry)  # type: ignore[arg-type]

    def _shrink(self) -> Any:
        if self.shrinkage is None or maps_iterate(self.shrinkage):
            return self.shrink
        if hasattr(self.shrinkage, "factor"):
            return self.shrinkage.factor
        return functools.partial(denoisers.shrinkage_factor, self.shrinkage)


def maps_iterate(part: nn.Module | None) -> bool:
    """Whether a prior or a shrinkage takes the whole `Iterate`, rather than tensors."""
    return getattr(part, "maps_iterate", False)


def fits_kernel(prior: nn.Module | None) -> bool:
    """Whether the prior updates the kernel, in place of the step's `after_prior`."""
    return getattr(prior, "fits_kernel", False)


def _checked(name: str, state: Any, like: Iterate) -> Iterate:
    """What a part returned, which must be an `Iterate` with factors of the same shapes."""
    if not isinstance(state, Iterate):
        raise TypeError(
            f"the {name} must return an Iterate, got {type(state).__name__}; "
            "return iterate._replace(signal=..., kernel=...)"
        )
    for field, new, old in zip(("signal", "kernel"), state.factors, like.factors, strict=True):
        if new.shape != old.shape:
            raise ValueError(
                f"the {name} must return a {field} of shape {tuple(old.shape)}, "
                f"got {tuple(new.shape)}"
            )
    return state
