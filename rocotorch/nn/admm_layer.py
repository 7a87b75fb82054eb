"""`ADMMLayer`: one iteration, with the parts of it that can be learned or replaced."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rocotorch import checks, iteration, proximal
from rocotorch.iteration import Observation, State
from rocotorch.nn import tangent
from rocotorch.nn.base import Iterate, Stack, shared_options
from rocotorch.nn.blocks import checked, full_precision, in_own_type
from rocotorch.nn.factor_prior import FactorPrior, positive
from rocotorch.nn.priors import ConvPrior
from rocotorch.operators import Fourier
from rocotorch.proximal import Factors, nonzero, per_sample, rescaled

_RHO = {"sparse": 2.0, "edges": 5.0}  # the paper's; and a larger one, as edges are less sparse
_LOG_LIMIT = 20.0  # keeps a learned ρ or μ within single precision
_MODEL_ERROR = 0.1  # of the data's scale: about what a first, rough kernel leaves unexplained
_KERNEL_DAMPING = 0.05  # of the mean curvature; less lets a poor signal throw the kernel


class ADMMLayer(Stack):
    """One ROCO iteration: shrinkage, data consistency, dual update and rank-one step.

    Called on a tensor, it is a network of one layer. Inside `ROCO` or `UnrolledROCO` it is called
    on an `Iterate` and returns the next one, so a forward hook sees `.signal` and `.kernel`.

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
        method: str = "roco",
        boundary: str = "open",
        origin: str = "center",
        nonnegative: bool = False,
        nonnegative_kernel: bool = False,
        noise: float | str = 0.0,
        inverse_data_weight: float | None = None,
        learn_data_weight: bool = False,
        standardize: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(kernel_size, prior, **shared_options(locals()))
        rho = _RHO["edges" if self.edges else "sparse"] if rho is None else checks.plain(rho)
        checks.number("rho", rho)
        self.prior = None if isinstance(prior, str) else prior
        self._check_parts(self.prior, shrinkage)
        self.config |= {"rho": float(rho), "learn_rho": learn_rho}
        self.first_rho, self.shrinkage = float(rho), shrinkage
        self.log_rho_gain = nn.Parameter(torch.zeros(())) if learn_rho else None
        self.log_model_error = nn.Parameter(torch.zeros(())) if learn_data_weight else None
        self.prior_takes_sigma = self.prior is not None and _takes_sigma(self.prior)

    def _check_parts(self, prior: Any, shrinkage: Any) -> None:
        for name, part in (("prior", prior), ("shrinkage", shrinkage)):
            if not (part is None or isinstance(part, nn.Module)):
                raise TypeError(f"{name} must be an nn.Module, got {part!r}")
        if isinstance(prior, (ConvPrior, FactorPrior)):
            name, ndim = type(prior).__name__, self.form.geometry.ndim
            if prior.ndim != ndim:
                raise ValueError(
                    f"kernel_size has {ndim} axes but the prior has {prior.ndim}; "
                    f"use {name}(ndim={ndim})"
                )
            if isinstance(prior, FactorPrior) != (self.method == "tangent"):
                raise ValueError(
                    f"{name} does not suit method={self.method!r}; method='tangent' takes "
                    "FactorPrior, and the others take ConvPrior"
                )

    @property
    def rho(self) -> Tensor:
        """The present ρ."""
        if self.log_rho_gain is None:
            return torch.tensor(self.first_rho, dtype=torch.float64)
        return self.first_rho * _gain(self.log_rho_gain)

    def _layers(self) -> Sequence[Any]:
        return [self._advance]

    def forward(self, y: Any) -> Any:
        """Deconvolve `(B, C, *space)` data, or advance an `Iterate`."""
        return self._advance(y) if isinstance(y, Iterate) else super().forward(y)

    def _advance(self, state: Iterate) -> Iterate:
        threshold = state.scale / (self.first_rho if self.log_rho_gain is None else self.rho)
        data = state.data
        if self.log_model_error is not None:
            error = _MODEL_ERROR * state.scale * _gain(self.log_model_error)
            data = data._replace(inverse_data_weight=data.inverse_data_weight.hypot(error))
        step = self._tangent_step if self.method == "tangent" else self._lifted_step
        return step(state, data, threshold)

    def _lifted_step(self, state: Iterate, data: Observation, threshold: Tensor) -> Iterate:
        geometry, previous = self.form.geometry, Factors(state.signal, state.kernel)
        with full_precision(data.y):
            if isinstance(state.admm, State):
                admm = state.admm._replace(rank_one=previous)
                if not state.same_rho:
                    admm = iteration.with_threshold(admm, geometry, threshold)
            else:
                admm = iteration.start(previous, data, threshold, geometry, state.storage)
            admm = iteration.step(admm, data, self.form, self._shrink)
        factors, memory = admm.rank_one, state.memory
        if isinstance(self.prior, ConvPrior):
            factors, memory = self.prior(factors, previous, memory, data, self.form)
        elif self.prior is not None:
            signal, kernel = rescaled(factors, self.form.nonnegative_kernel)
            signal = self._denoised(self.prior, signal, state.noise, threshold)
            factors = Factors(signal.relu() if self.form.nonnegative else signal, kernel)
        return state._replace(**factors._asdict(), admm=admm, memory=memory)

    def _tangent_step(self, state: Iterate, data: Observation, threshold: Tensor) -> Iterate:
        signal, kernel, memory = state.signal, state.kernel, state.memory
        fourier = Fourier.around(signal, self.form.geometry)
        dual = state.admm if isinstance(state.admm, Tensor) else torch.zeros_like(signal)
        # This data term is squared on both sides, so 1/μ is a variance.
        rho_over_mu = data.inverse_data_weight.square() / (state.scale * threshold) + 1e-4
        with full_precision(signal):
            response, damping = fourier.response(kernel), per_sample(rho_over_mu, signal)
            change = tangent.signal_step(signal - dual, response, data, damping, fourier)
        moved = signal + change

        if isinstance(self.prior, FactorPrior):
            factors = Factors(moved, kernel)
            (signal, kernel), memory = self.prior(
                factors, change, memory, data, state.noise, fourier
            )
            dual = self.prior.dual_step.to(signal.dtype) * (moved - signal)
        else:
            if self.prior is None or self.shrinkage is not None:
                signal = moved * self._shrink(moved.square(), per_sample(threshold, moved))
            else:
                signal = moved
            if self.prior is not None:
                signal = self._denoised(self.prior, signal, state.noise, threshold)
            dual = moved - signal
            with full_precision(signal):
                plain = torch.ones_like(response), 1.0, _KERNEL_DAMPING
                kernel = kernel + tangent.kernel_step(signal, response, data, *plain, fourier)
            if self.form.nonnegative_kernel:
                kernel = positive(kernel)
            else:
                kernel = rescaled(Factors(signal, kernel), sum_to_one=False).kernel
        signal = signal.relu() if self.form.nonnegative else signal
        return state._replace(signal=signal, kernel=kernel, admm=dual, memory=memory)

    def _shrink(self, energy: Tensor, threshold: Tensor) -> Tensor:
        """The factor on each column of this `energy`."""
        if self.shrinkage is None:
            return proximal.shrinkage(energy, threshold)
        filled = energy > 0
        norms = torch.where(filled, torch.where(filled, energy, 1).sqrt(), 0)
        shrunk = checked("shrinkage", in_own_type(self.shrinkage, norms, threshold), norms)
        return torch.where(filled, shrunk / nonzero(norms), 0)

    def _denoised(
        self, prior: nn.Module, signal: Tensor, noise: Tensor, threshold: Tensor
    ) -> Tensor:
        sigma = [noise.hypot(threshold)] if self.prior_takes_sigma else []
        return checked("prior", in_own_type(prior, signal, *sigma), signal)


def _gain(logarithm: Tensor) -> Tensor:
    return logarithm.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()


def _takes_sigma(denoiser: nn.Module) -> bool:
    """Whether it has deepinv's signature, `(x, sigma)`."""
    parameters = list(inspect.signature(denoiser.forward).parameters.values())[1:2]
    return any(
        p.name in ("sigma", "ths") or (p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD)
        for p in parameters
    )
