"""`Layer`: one iteration, which maps an `Iterate` to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from rocotorch.core import proximal
from rocotorch.core.iteration import Shrinkage
from rocotorch.core.operators import Geometry
from rocotorch.unrolled.blocks import gain
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Denoise, as_prior, as_shrinkage, as_step, maps_iterate
from rocotorch.unrolled.priors import denoisers

Stage = Callable[[Iterate], Iterate]
# Fraction of the data's scale: about what a first, rough kernel leaves unexplained.
_KERNEL_ERROR = 0.1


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
    denoise: Denoise = denoisers.denoised  # applies a prior that takes tensors
    shrinkage: nn.Module | None = None
    shrink: Shrinkage = proximal.shrinkage  # the step's, unless `shrinkage` takes its place
    kernel_prior: nn.Module | None = None
    checkpoint: bool = False
    gradient_decay: float = 1.0  # in training, the factor on the gradient passed to earlier layers


class _Stages(NamedTuple):
    """A layer's modules, with the methods of `Step` and `Prior`."""

    step: Any
    prior: Any
    shrinkage: Any
    shrink: Shrinkage


class Layer(nn.Module):
    """The step; the prior and the shrinkage; the step's `after_prior`; and the kernel's prior."""

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self.geometry, self.checkpoint = parts.geometry, parts.checkpoint
        self.first_rho, self.rho_growth = parts.rho, parts.rho_growth
        self.denoise, self.shrink, self.gradient_decay = (
            parts.denoise,
            parts.shrink,
            parts.gradient_decay,
        )
        # A stored optimiser knows the parameters by this order.
        self.prior, self.shrinkage = parts.prior, parts.shrinkage
        self.kernel_prior, self.step = parts.kernel_prior, parts.step
        self.log_rho_gain = nn.Parameter(torch.zeros(())) if parts.learn_rho else None
        self.log_model_error = nn.Parameter(torch.zeros(())) if parts.learn_data_weight else None
        self._adapt_parts()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("step", "prior", "shrinkage") and "stages" in self.__dict__:
            self._adapt_parts()

    def _adapt_parts(self) -> None:
        shrinkage, shrink = self.shrinkage, self.shrink
        if shrinkage is not None and not maps_iterate(shrinkage):
            shrink = as_shrinkage(shrinkage)
            shrinkage = None
        first, second = (as_prior(each, self.denoise) for each in (self.prior, shrinkage))
        self.stages = _Stages(as_step(self.step), first, second, shrink)

    @property
    def rho(self) -> Tensor:
        """The present ρ, before `rho_growth`."""
        if self.log_rho_gain is None:
            return torch.tensor(self.first_rho, dtype=torch.float64)
        return self.first_rho * gain(self.log_rho_gain)

    def forward(self, state: Iterate) -> Iterate:
        """The next iterate."""
        if (
            self.gradient_decay < 1
            and self.training
            and any(p.requires_grad for p in self.parameters())
        ):
            state = state.damped(self.gradient_decay)
        if self.checkpoint and torch.is_grad_enabled():
            return torch.utils.checkpoint.checkpoint(self._advance, state, use_reentrant=False)
        return self._advance(state)

    def _advance(self, given: Iterate) -> Iterate:
        rho = self.first_rho if self.log_rho_gain is None else self.rho
        if self.rho_growth != 1:
            rho = rho * self.rho_growth**given.progress
        weight = given.data.inverse_data_weight
        state = given._replace(
            threshold=given.scale / rho,
            shrink=self.stages.shrink,
            previous=given.factors,
            certainty=None,
        )
        if self.log_model_error is not None:
            error = _KERNEL_ERROR * state.scale * gain(self.log_model_error)
            loosened = (weight.square() + error.square()).sqrt()
            state = state._replace(data=state.data._replace(inverse_data_weight=loosened))
        for name, stage in self._sequence():
            state = _checked(name, stage(state), given)
            if given.form.held_kernel and state.kernel is not given.kernel:
                state = state.projected(given.kernel)
        return state._replace(
            signal=state.signal.relu() if state.form.nonnegative else state.signal,
            data=state.data._replace(inverse_data_weight=weight),
            layer=given.layer + 1,
        )

    def _sequence(self) -> Iterator[tuple[str, Stage]]:
        step, prior, shrinkage, _ = self.stages
        yield "step", step
        if prior is not None:
            yield "prior", prior
        if shrinkage is not None:
            yield "shrinkage", shrinkage
        if prior is None or not prior.fits_kernel:
            yield "step", step.after_prior
        if self.kernel_prior is not None:
            yield "kernel_prior", self._with_kernel_prior

    def _with_kernel_prior(self, state: Iterate) -> Iterate:
        return denoisers.with_kernel_prior(self.kernel_prior, state, self.geometry)  # type: ignore[arg-type]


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
