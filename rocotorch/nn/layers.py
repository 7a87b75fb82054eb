"""The iteration as layers: `ADMMLayer`, `ROCO` and `UnrolledROCO`."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rocotorch import checks, iteration
from rocotorch.iteration import Observation, State
from rocotorch.nn.blocks import full_precision, in_own_type
from rocotorch.nn.deconvolver import Deconvolver
from rocotorch.nn.priors import ConvPrior
from rocotorch.proximal import Factors, rescaled

_RHO = (2.0, 5.0)  # for a sparse signal, and for sparse edges
_LOG_RHO_LIMIT = 20.0


class ADMMLayer(Deconvolver):
    """One ROCO iteration: shrinkage, data consistency, dual update and rank-one step.

    Args:
        kernel_size: Taps per axis.
        rho: The penalty ρ: by default 2, or 5 under `prior="edges"`. The shrinkage threshold is
            the data's typical peak over ρ.
        learn_rho: Make ρ a parameter. It is stored as a logarithm, so it stays positive.
        prior: `"sparse"` or `"edges"`; or a module applied inside the rank-one step: a
            `ConvPrior`, or any that maps a `(B, C, *space)` signal to a cleaner one.
        **options: `method`, `boundary`, `origin`, `nonnegative`, `nonnegative_kernel`, `noise`
            and `checkpoint`; see `ROCO`.

    Example:
        >>> ADMMLayer((5, 5), learn_rho=True)(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 1, 28, 28])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        *,
        rho: float | None = None,
        learn_rho: bool = False,
        prior: nn.Module | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            kernel_size, prior=prior if isinstance(prior, str) else "sparse", **options
        )
        rho = _RHO[self.edges] if rho is None else rho
        checks.number("rho", rho)
        if not (prior is None or isinstance(prior, (str, nn.Module))):
            raise TypeError(f"prior must be an nn.Module such as ConvPrior(), got {prior!r}")
        self.config |= {"rho": float(rho), "learn_rho": learn_rho}
        self.first_rho = float(rho)
        self.log_rho_gain = nn.Parameter(torch.zeros(())) if learn_rho else None
        self.prior = None if isinstance(prior, str) else prior

    @property
    def rho(self) -> Tensor:
        """The present ρ."""
        if self.log_rho_gain is None:
            return torch.tensor(self.first_rho, dtype=torch.float64)
        return self.first_rho * self.log_rho_gain.clamp(-_LOG_RHO_LIMIT, _LOG_RHO_LIMIT).exp()

    def _layers(self) -> Sequence["ADMMLayer"]:
        return [self]

    def threshold(self, scale: Tensor) -> Tensor:
        """The shrinkage threshold for data of this scale."""
        return scale / (self.first_rho if self.log_rho_gain is None else self.rho)

    def step(
        self, state: State, memory: Tensor | None, data: Observation, threshold: Tensor | None
    ) -> tuple[State, Tensor | None]:
        """Advance the lifted state, and the features that a `ConvPrior` hands on.

        `threshold` is this layer's, or None if the state has it already.
        """
        previous = state.rank_one
        with full_precision(data.y):
            if threshold is not None:
                state = iteration.with_threshold(state, self.form.geometry, threshold)
            state = iteration.step(state, data, self.form)
        if self.prior is None:
            return state, memory
        if isinstance(self.prior, ConvPrior):
            factors, memory = self.prior(state.rank_one, previous, memory, data, self.form)
        else:
            signal, kernel = rescaled(state.rank_one, self.form.nonnegative_kernel)
            cleaned = _checked("prior", in_own_type(self.prior, signal), signal.shape).to(
                signal.dtype
            )
            factors = Factors(cleaned.relu() if self.form.nonnegative else cleaned, kernel)
        return state._replace(rank_one=factors), memory


def _checked(name: str, output: Tensor, shape: Sequence[int]) -> Tensor:
    if tuple(output.shape) != tuple(shape):
        raise ValueError(f"the {name} must return shape {tuple(shape)}, got {tuple(output.shape)}")
    return output


class ROCO(Deconvolver):
    """A fixed number of ROCO iterations as a differentiable layer.

    It makes one run, without the restarts and polish of `rocotorch.deconvolve`. The channels of
    a sample share a kernel, and NaN marks a missing sample.

    Args:
        kernel_size: Taps per axis.
        iterations: How many iterations to run.
        rho: The penalty ρ; see `ADMMLayer`.
        learn_rho: Make that one ρ a parameter.
        **options: `boundary`, `origin`, `nonnegative`, `nonnegative_kernel`, `prior` and `noise`
            (here 0 by default), as in `deconvolve`. `method="roco"` starts from x = y, takes one
            power step as the projection, and does not depend on the data's scale; `"paper"` is
            the printed iteration. `checkpoint=True` recomputes each one in the backward pass.

    Example:
        >>> model = nn.Sequential(ROCO((5, 5), iterations=20), nn.Flatten(), nn.Linear(784, 10))
        >>> model(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 10])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        iterations: int = 20,
        *,
        rho: float | None = None,
        learn_rho: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(kernel_size, **options)
        checks.count("iterations", iterations)
        self.iterations = iterations
        self.layer = ADMMLayer(kernel_size, rho=rho, learn_rho=learn_rho, **options)
        self.config |= {
            "iterations": iterations,
            "rho": self.layer.first_rho,
            "learn_rho": learn_rho,
        }

    def _layers(self) -> Sequence[ADMMLayer]:
        return [self.layer] * self.iterations


class UnrolledROCO(Deconvolver):
    """A trainable stack of `ADMMLayer`s.

    Args:
        kernel_size: Taps per axis.
        layers: The depth.
        rho: The initial ρ: one for all layers, or one for each.
        learn_rho: Train ρ.
        tied: Share one ρ and one prior among all layers.
        initializer: A module from `(B, C, *space)` data to a first kernel `(B, *kernel_size)`,
            such as `KernelNet`.
        prior: A module for the rank-one step (see `ADMMLayer`), copied for each layer; or a list
            with one for each.
        **options: As for `ROCO`.

    Example:
        >>> from rocotorch import ConvPrior, KernelNet
        >>> net = UnrolledROCO((5, 5), 3, initializer=KernelNet((5, 5)), prior=ConvPrior())
        >>> net.solve(torch.rand(2, 1, 28, 28)).kernel.shape
        torch.Size([2, 5, 5])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        layers: int = 10,
        *,
        rho: float | Sequence[float] | None = None,
        learn_rho: bool = True,
        tied: bool = False,
        initializer: nn.Module | None = None,
        prior: nn.Module | Sequence[nn.Module] | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            kernel_size, prior=prior if isinstance(prior, str) else "sparse", **options
        )
        checks.count("layers", layers)
        if not (initializer is None or isinstance(initializer, nn.Module)):
            raise TypeError(f"initializer must be an nn.Module, got {initializer!r}")
        distinct = 1 if tied else layers
        rhos: list[Any] = list(rho) if isinstance(rho, (list, tuple)) else [rho] * distinct
        if isinstance(prior, (list, tuple, nn.ModuleList)):
            priors = list(prior)
        else:
            priors = [prior, *[copy.deepcopy(prior) for _ in range(distinct - 1)]]
        if len(rhos) != distinct or len(priors) != distinct:
            raise ValueError(
                f"rho and prior each take one value or a list of {distinct}, one per distinct "
                f"layer; got {len(rhos)} and {len(priors)}"
            )
        self.depth, self.initializer = layers, initializer
        self.layers = nn.ModuleList(
            ADMMLayer(kernel_size, rho=value, learn_rho=learn_rho, prior=module, **options)
            for value, module in zip(rhos, priors, strict=True)
        )
        self.config |= {"layers": layers, "rho": rho, "learn_rho": learn_rho, "tied": tied}

    @property
    def rho(self) -> Tensor:
        """The present ρ of each layer."""
        return torch.stack([layer.rho for layer in self._layers()])

    def _layers(self) -> Sequence[ADMMLayer]:
        distinct: list[Any] = list(self.layers)
        return distinct * (self.depth // len(distinct))

    def _first_kernel(self, y: Tensor) -> Tensor | None:
        if self.initializer is None:
            return None
        shape = (y.shape[0], *self.form.geometry.kernel_size)
        return _checked("initializer", in_own_type(self.initializer, y), shape)
