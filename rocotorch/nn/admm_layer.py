"""`ADMMLayer`: one iteration, built from parts that can be learned or replaced."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core import bank, proximal
from rocotorch.nn.blocks import gain
from rocotorch.nn.priors import denoisers
from rocotorch.nn.priors.threshold import FirmThreshold
from rocotorch.nn.stack import Stack, shared_options
from rocotorch.nn.state import Iterate
from rocotorch.nn.steps.lifted import LiftedStep
from rocotorch.nn.steps.sparse import SparseStep
from rocotorch.nn.steps.tangent import TangentStep

_RHO = {"sparse": 2.0, "edges": 5.0}  # the paper's; and a larger one, as edges are less sparse
# Under `starts`: the first layer's ρ, the factor by which it has risen in the last, and the
# threshold's sharpness. They were chosen on spike trials.
_ANNEALING = {"lifted": (2.0, 8.0, 1.5), "tangent": (1.6, 25.0, 8.0)}
_KERNEL_ERROR = 0.1  # of the data's scale: about what a first, rough kernel leaves unexplained


class ADMMLayer(Stack):
    """One ROCO iteration: the step, then the prior, and then the kernel's prior.

    Called on a tensor, it is a network of one layer. Called on an `Iterate`, it returns the next
    one, so a forward hook sees `.signal` and `.kernel`.

    The arguments are those of `ROCO`, without `iterations`.

    Shape:
        `(B, C, *space)` in and out.

    Example:
        >>> ADMMLayer((5, 5), learn_rho=True)(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 1, 28, 28])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        *,
        rho: float | Tensor | None = None,
        learn_rho: bool = False,
        prior: nn.Module | str | None = None,
        shrinkage: nn.Module | None = None,
        method: str | None = None,
        boundary: str = "open",
        origin: str = "center",
        nonnegative: bool = False,
        nonnegative_kernel: bool = False,
        noise: float | str = 0.0,
        inverse_data_weight: float | None = None,
        learn_data_weight: bool = False,
        standardize: bool = False,
        checkpoint: bool = False,
        starts: int | None = None,
        n_kernels: int | None = None,
        step: nn.Module | None = None,
        kernel_prior: nn.Module | None = None,
        rho_growth: float | None = None,
        grey: bool = False,
    ) -> None:
        super().__init__(kernel_size, prior, **shared_options(locals()))
        self.prior = None if isinstance(prior, str) else prior
        parts = {"prior": self.prior, "shrinkage": shrinkage, "step": step}
        for name, part in (parts | {"kernel_prior": kernel_prior}).items():
            if not (part is None or isinstance(part, nn.Module)):
                raise TypeError(f"{name} must be an nn.Module, got {part!r}")
        if hasattr(self.prior, "check_suits"):
            self.prior.check_suits(self.config)  # type: ignore[union-attr, operator]
        self.prior_maps_iterate = getattr(prior, "maps_iterate", False)
        self.prior_fits_kernel = getattr(prior, "fits_kernel", False)
        self.prior_takes_sigma = self.prior is not None and denoisers.takes_sigma(self.prior)

        tangent, usual_rho, growth = (
            self.method == "tangent",
            _RHO["edges" if self.edges else "sparse"],
            1.0,
        )
        if self.starts:
            usual_rho, growth, sharpness = _ANNEALING["tangent" if tangent else "lifted"]
            shrinkage = FirmThreshold(sharpness, learn_rho) if shrinkage is None else shrinkage
        rho = usual_rho if rho is None else checks.plain(rho)
        checks.number("rho", rho)
        self.first_rho, self.rho_growth = float(rho), growth if rho_growth is None else rho_growth
        checks.number("rho_growth", self.rho_growth)
        self.config |= {"rho": float(rho), "learn_rho": learn_rho, "rho_growth": rho_growth}
        self.shrinkage, self.kernel_prior = shrinkage, kernel_prior
        self.step = self._usual_step(learn_rho) if step is None else step
        self.log_rho_gain = nn.Parameter(torch.zeros(())) if learn_rho else None
        self.log_model_error = nn.Parameter(torch.zeros(())) if learn_data_weight else None
        self._warn_of_idle_rho()

    def _usual_step(self, learn: bool) -> nn.Module:
        if self.method != "tangent":
            return LiftedStep(learn and bool(self.starts))
        return SparseStep(learn) if self.starts and not self.prior_fits_kernel else TangentStep()

    @property
    def _prior_replaces_shrinkage(self) -> bool:
        return self.method == "tangent" and self.prior is not None and self.shrinkage is None

    def _warn_of_idle_rho(self) -> None:
        """Without a shrinkage, ρ acts only through ρ/μ, which is zero for exact data."""
        weight = self.noise if self.inverse_data_weight is None else self.inverse_data_weight
        exact = weight == 0 and self.log_model_error is None
        unused = self._prior_replaces_shrinkage and not self.prior_takes_sigma
        if self.log_rho_gain is not None and exact and unused:
            warnings.warn(
                "rho cannot be learned here: with this prior and noise=0 it has no effect; set "
                "noise='auto' or learn_data_weight=True, or else learn_rho=False",
                stacklevel=3,
            )

    @property
    def rho(self) -> Tensor:
        """The present ρ, before `rho_growth`."""
        if self.log_rho_gain is None:
            return torch.tensor(self.first_rho, dtype=torch.float64)
        return self.first_rho * gain(self.log_rho_gain)

    @property
    def layers(self) -> Sequence[Any]:
        """A list of this layer alone, so that it can run as a network."""
        return [self]

    def _calls(self) -> list[Any]:
        return [self._next]  # not `self`, whose hooks have been called for the tensor already

    def forward(self, y: Any) -> Any:
        """Deconvolve `(B, C, *space)` data, or advance an `Iterate`."""
        return self._next(y) if isinstance(y, Iterate) else super().forward(y)

    def _next(self, state: Iterate) -> Iterate:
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
        )
        if self.log_model_error is not None:
            error = _KERNEL_ERROR * state.scale * gain(self.log_model_error)
            loosened = (weight.square() + error.square()).sqrt()
            state = state._replace(data=state.data._replace(inverse_data_weight=loosened))

        state = _checked("step", self.step(state), given)
        if self.prior_maps_iterate:
            state = _checked("prior", self.prior(state), given)  # type: ignore[misc]
        elif self.prior is not None:
            if self.method != "tangent":  # the lifted step's kernel always has unit norm
                state = state.with_bank(
                    *bank.normalized(*state.as_bank(), state.form.nonnegative_kernel)
                )
            state = denoisers.denoised(self.prior, state, self.prior_takes_sigma)
        if hasattr(self.step, "after_prior") and not self.prior_fits_kernel:
            state = _checked("step", self.step.after_prior(state), given)  # type: ignore[operator]
        if self.kernel_prior is not None:
            state = denoisers.with_kernel_prior(self.kernel_prior, state, self.form.geometry)
        return state._replace(
            signal=state.signal.relu() if state.form.nonnegative else state.signal,
            data=state.data._replace(inverse_data_weight=weight),
            layer=given.layer + 1,
        )

    def _shrink(self) -> Any:
        if self.shrinkage is None:
            return _keep_all if self._prior_replaces_shrinkage else proximal.shrinkage
        if hasattr(self.shrinkage, "factor"):
            return self.shrinkage.factor
        return functools.partial(denoisers.shrinkage_factor, self.shrinkage)


def _keep_all(energy: Tensor, threshold: Tensor) -> Tensor:
    return energy.new_ones(())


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
