"""The iteration as layers: `ADMMLayer`, `ROCO` and `UnrolledROCO`."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import Tensor, nn

from rocotorch import checks, iteration
from rocotorch.iteration import Model, Observation, State
from rocotorch.nn.blocks import full_precision
from rocotorch.nn.edges import differenced, integrated
from rocotorch.nn.priors import ConvPrior, misfit, wiener_filter
from rocotorch.operators import Geometry, blur, crop, extend, filtered, transfer
from rocotorch.proximal import Factors, nonzero, rescaled, signed, unit
from rocotorch.result import Result

_RHO = (2.0, 5.0)  # for a sparse signal, and for sparse edges
_START_DAMPING = 0.05
_LOG_RHO_LIMIT = 20.0
_SETTLED = 1e-4


class _Deconvolver(nn.Module):
    """What the three modules share: their options, and running a sequence of `ADMMLayer`s."""

    def __init__(
        self,
        kernel_size: checks.Size,
        *,
        method: str = "roco",
        boundary: str = "open",
        origin: str = "center",
        nonnegative: bool = False,
        nonnegative_kernel: bool = False,
        noise: float | str = 0.0,
        prior: str = "sparse",
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        checks.choice("method", method, ("roco", "paper"))
        checks.flag("nonnegative", nonnegative)
        checks.flag("nonnegative_kernel", nonnegative_kernel)
        checks.noise(noise)
        checks.choice("prior", prior, ("sparse", "edges"))
        geometry = Geometry(checks.kernel_size(kernel_size), boundary, origin)
        self.edges, self.nonnegative = prior == "edges", nonnegative
        self.model = Model(
            geometry, nonnegative and not self.edges, nonnegative_kernel, method == "paper"
        )
        self.method, self.noise, self.checkpoint = method, noise, checkpoint
        self.config: dict[str, Any] = {
            "kernel_size": geometry.kernel_size,
            "method": method,
            "boundary": boundary,
            "origin": origin,
            "nonnegative": nonnegative,
            "nonnegative_kernel": nonnegative_kernel,
            "noise": noise,
        }
        if self.edges:
            self.config["prior"] = prior

    def _layers(self) -> Sequence["ADMMLayer"]:
        raise NotImplementedError

    def _first_kernel(self, y: Tensor) -> Tensor | None:
        return None

    def forward(self, y: Tensor) -> Tensor:
        """Deconvolve `(B, C, *space)` data, and return the signal in the same shape."""
        data = self._observe(y)
        return self._presented(self._whole(self._run(data)[-1], data), y).signal

    def estimates(self, y: Tensor) -> list[Factors]:
        """The signal and kernel at the start and after each layer, for deep supervision."""
        data = self._observe(y)
        return [self._presented(self._whole(factors, data), y) for factors in self._run(data)]

    def solve(self, y: Tensor) -> Result[Tensor]:
        """Deconvolve `(B, C, *space)` data, and return the kernel and diagnostics too."""
        data = self._observe(y)
        path = self._run(data)
        last = [self._whole(factors, data) for factors in path[-2:]]
        before, fit = [blur(x, h.unsqueeze(1), self.model.geometry) for x, h in last]
        size = nonzero(data.y.flatten(1).norm(dim=1))
        residual = (data.seen * (data.y - fit)).flatten(1).norm(dim=1) / size
        signal, kernel = self._presented(last[-1], y)
        return Result(
            signal=signal,
            kernel=kernel,
            reconstruction=fit.to(signal.dtype),
            baseline=torch.zeros_like(signal),
            noise=data.softness.to(signal.dtype),
            residual=residual.to(signal.dtype),
            iterations=torch.full_like(residual, len(path) - 1, dtype=torch.int64),
            converged=(fit - before).flatten(1).norm(dim=1) <= _SETTLED * size,
        )

    def _observe(self, y: Tensor) -> Observation:
        geometry = self.model.geometry
        if not isinstance(y, Tensor) or y.is_complex():
            raise TypeError("a layer takes a real tensor; for arrays, call rocotorch.deconvolve")
        if y.ndim != geometry.ndim + 2 or y.numel() == 0:
            raise ValueError(
                f"kernel_size {geometry.kernel_size} needs non-empty input of {geometry.ndim + 2} "
                f"axes, (batch, channels, *space); got shape {tuple(y.shape)}"
            )
        checks.kernel_fits(geometry.kernel_size, y.shape)
        # On another device, or while tracing, looking at the values would stall or break the graph.
        if y.is_cpu and not torch.compiler.is_compiling() and y.isinf().any():
            raise ValueError(
                "the input holds infinite values; set them to NaN to mark them missing"
            )
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        seen = ~y.isnan()
        y = torch.where(seen, y, 0)
        if isinstance(self.noise, str):
            noise = _noise_level(y)
        else:
            noise = y.new_full(y.shape[:1], self.noise)
        return Observation(y, seen.to(y.dtype), noise)

    def _start(self, data: Observation) -> Factors:
        geometry = self.model.geometry
        after = [k - 1 - o for k, o in zip(geometry.kernel_size, geometry.lag_zero, strict=True)]
        padding = [side for a in geometry.axes[::-1] for side in (geometry.lag_zero[a], after[a])]
        impulse = F.pad(data.y.new_ones(data.y.shape[0], *[1] * geometry.ndim), padding)
        signal = extend(data.y, geometry, mode="replicate")
        guess = self._first_kernel(data.y)
        if guess is None:
            return Factors(torch.zeros_like(signal) if self.method == "paper" else signal, impulse)
        taps = unit(guess.flatten(1).to(signal), impulse.flatten(1), self.model.nonnegative_kernel)
        kernel = rescaled(Factors(signal, taps.view_as(impulse)), self.model.nonnegative_kernel)[1]
        response = transfer(kernel, geometry, signal.shape[2:]).unsqueeze(1)
        unexplained = misfit(signal, response, data, geometry)
        signal = signal + filtered(unexplained, wiener_filter(response, _START_DAMPING), geometry)
        return Factors(signal, kernel)

    def _run(self, data: Observation) -> list[Factors]:
        data = differenced(data, self.model.geometry) if self.edges else data
        scale = torch.ones_like(data.softness) if self.method == "paper" else _typical_peak(data.y)
        layers, geometry = self._layers(), self.model.geometry
        state, memory = iteration.start(self._start(data), data, layers[0].threshold(scale)), None
        path = [state.rank_one]
        for before, layer in zip([layers[0], *layers], layers, strict=False):
            threshold = None if layer is before else layer.threshold(scale)
            if self.checkpoint and torch.is_grad_enabled():
                state, memory = torch.utils.checkpoint.checkpoint(
                    layer.step, state, memory, data, threshold, use_reentrant=False
                )
            else:
                state, memory = layer.step(state, memory, data, threshold)
            path.append(state.rank_one)
        if self.method == "paper":  # the paper reads its answer from Z rather than Q
            with full_precision(data.y):
                path[-1] = iteration.project(
                    iteration.lifted(state, geometry), state.rank_one, self.model
                )
        return path

    def _whole(self, factors: Factors, data: Observation) -> Factors:
        """Under the edge prior the iteration finds gradients, and this gives their image."""
        if not self.edges:
            return factors
        if not self.model.nonnegative_kernel:
            factors = signed(factors, "largest")
        signal, kernel = integrated(factors, data, self.model.geometry)
        return Factors(signal.relu() if self.nonnegative else signal, kernel)

    def _presented(self, factors: Factors, y: Tensor) -> Factors:
        model = self.model
        factors = rescaled(factors, model.nonnegative_kernel)
        if not (model.nonnegative or model.nonnegative_kernel):
            factors = signed(factors, "first" if self.method == "paper" else "largest")
        dtype = y.dtype if y.is_floating_point() else factors.signal.dtype
        return Factors(crop(factors.signal, model.geometry).to(dtype), factors.kernel.to(dtype))

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in self.config.items() if v is not False)


def _typical_peak(y: Tensor) -> Tensor:
    """√(Σy⁴/Σy²): the height of the data's features, however much background surrounds them."""
    top = nonzero(y.detach().flatten(1).abs().amax(1))
    power = (y.flatten(1) / top.unsqueeze(1)).square()
    return top * (nonzero(power.square().sum(1)) / nonzero(power.sum(1))).sqrt()


def _noise_level(y: Tensor) -> Tensor:
    """The noise's standard deviation, from the lower quartile of neighbours' differences."""
    differences = y.diff().flatten(1).abs().sort(1).values
    return differences[:, differences.shape[1] // 4] / (0.3186 * math.sqrt(2))


class ADMMLayer(_Deconvolver):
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
                state = iteration.with_threshold(state, self.model.geometry, threshold)
            state = iteration.step(state, data, self.model)
        if self.prior is None:
            return state, memory
        if isinstance(self.prior, ConvPrior):
            factors, memory = self.prior(state.rank_one, previous, memory, data, self.model)
        else:
            signal, kernel = rescaled(state.rank_one, self.model.nonnegative_kernel)
            cleaned = _checked("prior", self.prior(signal), signal.shape).to(signal.dtype)
            factors = Factors(cleaned.relu() if self.model.nonnegative else cleaned, kernel)
        return state._replace(rank_one=factors), memory


def _checked(name: str, output: Tensor, shape: Sequence[int]) -> Tensor:
    if tuple(output.shape) != tuple(shape):
        raise ValueError(f"the {name} must return shape {tuple(shape)}, got {tuple(output.shape)}")
    return output


class ROCO(_Deconvolver):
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


class UnrolledROCO(_Deconvolver):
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
        shape = (y.shape[0], *self.model.geometry.kernel_size)
        return _checked("initializer", self.initializer(y), shape)
