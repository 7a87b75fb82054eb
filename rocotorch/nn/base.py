"""What `ADMMLayer`, `ROCO` and `UnrolledROCO` share: input, output, and running their layers."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import Tensor, nn

from rocotorch import checks, iteration, lifted
from rocotorch.iteration import Formulation, Observation, State
from rocotorch.nn import inputs
from rocotorch.nn.blocks import full_precision
from rocotorch.nn.edges import differenced, integrated
from rocotorch.nn.priors import misfit, wiener_filter
from rocotorch.operators import Geometry, blur, crop, extend, filtered, transfer
from rocotorch.proximal import Factors, nonzero, per_sample, rescaled, signed, unit
from rocotorch.result import Result
from rocotorch.status import FitWarning, Status

_START_DAMPING = 0.05  # a guessed kernel is wrong by about this share of its energy
_SETTLED = 1e-4  # of ‖y‖: a smaller change in the fit is lost in single precision's sums


class Iterate(NamedTuple):
    """What one `ADMMLayer` of a stack hands to the next, and so what its forward hooks see.

    Attributes:
        signal: x on its whole grid, `(B, C, *grid)`, in the units of `data`.
        kernel: h, `(B, *kernel_size)`.
        data: The input, as the iteration sees it.
        noise: Each sample's standard deviation of noise, in the same units.
        scale: Each sample's height of features, of which thresholds are shares.
        admm: The ADMM state: the lifted one, or the tangent method's dual. None at the start.
        memory: The features that a learned prior hands on.
        same_rho: Whether the layer before had the same ρ.
        storage: How the lifted matrices are held.

    Example:
        >>> from rocotorch import ROCO
        >>> net, kernels = ROCO(5, iterations=3), []
        >>> _ = net.layer.register_forward_hook(lambda _, old, new: kernels.append(new.kernel))
        >>> _ = net(torch.rand(1, 1, 50))
        >>> len(kernels)
        3
    """

    signal: Tensor
    kernel: Tensor
    data: Observation
    noise: Tensor
    scale: Tensor
    admm: State | Tensor | None = None
    memory: Any = None
    same_rho: bool = False
    storage: type[lifted.Lifted] = lifted.Dense


class _Input(NamedTuple):
    """y = level + unit·data.y."""

    data: Observation
    noise: Tensor  # in the units of `data`
    level: Tensor
    unit: Tensor


class Stack(nn.Module):
    """Runs the sequence of `ADMMLayer`s that a subclass gives. `ROCO` documents the options."""

    def __init__(
        self,
        kernel_size: checks.Size,
        prior: Any,
        *,
        method: str,
        boundary: str,
        origin: str,
        nonnegative: bool,
        nonnegative_kernel: bool,
        noise: float | str,
        inverse_data_weight: float | None,
        learn_data_weight: bool,
        standardize: bool,
        checkpoint: bool,
    ) -> None:
        super().__init__()
        checks.choice("method", method, ("roco", "paper", "tangent"))
        checks.flag("nonnegative", nonnegative)
        checks.flag("nonnegative_kernel", nonnegative_kernel)
        checks.flag("standardize", standardize)
        checks.noise(noise)
        if inverse_data_weight is not None:
            checks.number("inverse_data_weight", inverse_data_weight, allow_zero=True)
        if isinstance(prior, str):
            checks.choice("prior", prior, ("sparse", "edges"))
        geometry = Geometry(checks.kernel_size(kernel_size), boundary, origin)
        self.edges, self.nonnegative = isinstance(prior, str) and prior == "edges", nonnegative
        self.form = Formulation(
            geometry, nonnegative and not self.edges, nonnegative_kernel, method == "paper"
        )
        self.method, self.noise, self.inverse_data_weight = method, noise, inverse_data_weight
        self.standardize, self.checkpoint = standardize, checkpoint
        self.peak_range: Sequence[float] | None = None
        self.config: dict[str, Any] = {
            "kernel_size": geometry.kernel_size,
            "method": method,
            "boundary": boundary,
            "origin": origin,
            "nonnegative": nonnegative,
            "nonnegative_kernel": nonnegative_kernel,
            "noise": noise,
            "inverse_data_weight": inverse_data_weight,
            "learn_data_weight": learn_data_weight,
            "standardize": standardize,
        }
        if self.edges:
            self.config["prior"] = prior

    def _layers(self) -> Sequence[Any]:
        """What to call on the `Iterate`, in order."""
        raise NotImplementedError

    def _first_kernel(self, y: Tensor) -> Tensor | None:
        return None

    def forward(self, y: Tensor) -> Tensor:
        """Deconvolve `(B, C, *space)` data, and return the signal in the same shape."""
        given = self._observe(y)
        return self._presented(self._whole(self._run(given)[-1], given.data), given, y).signal

    def estimates(self, y: Tensor) -> list[Factors]:
        """The signal and kernel at the start and after each layer, for deep supervision."""
        given = self._observe(y)
        return [self._presented(self._whole(q, given.data), given, y) for q in self._run(given)]

    def solve(self, y: Tensor) -> Result[Tensor]:
        """Deconvolve `(B, C, *space)` data, and return the kernel and diagnostics too."""
        given = self._observe(y)
        path, (data, noise, level, scale) = self._run(given), given
        last = [self._whole(factors, data) for factors in path[-2:]]
        before, fit = [blur(x, h.unsqueeze(1), self.form.geometry) for x, h in last]
        whole = data.y + data.seen * level / nonzero(scale)
        parts = torch.stack([whole, data.seen * (data.y - fit), fit - before])
        size, error, change = parts.flatten(2).norm(dim=2)
        signal, kernel = self._presented(last[-1], given, y)
        gain = per_sample(kernel.flatten(1).sum(1), signal)
        return Result(
            signal=signal,
            kernel=kernel,
            reconstruction=(level + scale * fit).to(signal.dtype),
            baseline=(level * (1 - gain)).to(signal.dtype).expand_as(signal),
            noise=(noise * scale.flatten().abs()).to(signal.dtype),
            residual=(error / nonzero(size)).to(signal.dtype),
            iterations=torch.full_like(size, len(path) - 1, dtype=torch.int64),
            converged=change <= _SETTLED * size,
            reliable=torch.zeros_like(size, dtype=torch.bool),
            status=np.full(y.shape[0], Status.UNCHECKED),
            outliers=torch.zeros_like(y, dtype=torch.bool),
            channel_axis=1,
        )

    def _observe(self, y: Tensor) -> _Input:
        inputs.check(y, self.form.geometry.kernel_size)
        if self.form.geometry.circular:
            checks.kernel_fits(self.form.geometry.kernel_size, y.shape)
        self._check_range(y)
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        seen = ~y.isnan()
        if self.standardize:
            level, scale = inputs.standardization(y)
        else:
            level, scale = y.new_zeros(()), inputs.safe_unit(y.nan_to_num())
        y, size = torch.where(seen, y - level, 0) / nonzero(scale), nonzero(scale).flatten().abs()
        if not isinstance(self.noise, str):
            noise = self.noise / size
        elif self.standardize:
            noise = inputs.noise_from_curvature(torch.where(seen, y, torch.nan))
        else:
            noise = inputs.noise_from_neighbours(torch.where(seen, y, torch.nan))
        weight = noise if self.inverse_data_weight is None else self.inverse_data_weight / size
        return _Input(Observation(y, seen.to(y.dtype), weight), noise, level, scale)

    def _check_range(self, y: Tensor) -> None:
        peak = self.peak_range and inputs.largest(y)
        if peak and self.peak_range and not self.peak_range[0] <= peak <= self.peak_range[1]:
            warnings.warn(
                f"this network was trained on blurred pictures in [0, 1], but the input peaks at "
                f"{peak:.2g}; rescale it, or use pretrained('mnist'), which takes any scale",
                FitWarning,
                stacklevel=3,
            )

    def _start(self, data: Observation) -> Factors:
        geometry = self.form.geometry
        after = [k - 1 - o for k, o in zip(geometry.kernel_size, geometry.lag_zero, strict=True)]
        padding = [side for a in geometry.axes[::-1] for side in (geometry.lag_zero[a], after[a])]
        impulse = F.pad(data.y.new_ones(data.y.shape[0], *[1] * geometry.ndim), padding)
        signal = extend(data.y, geometry, mode="replicate")
        guess = self._first_kernel(data.y)
        if guess is None:
            return Factors(torch.zeros_like(signal) if self.method == "paper" else signal, impulse)
        taps = unit(guess.flatten(1).to(signal), impulse.flatten(1), self.form.nonnegative_kernel)
        kernel = rescaled(Factors(signal, taps.view_as(impulse)), self.form.nonnegative_kernel)[1]
        response = transfer(kernel, geometry, signal.shape[2:]).unsqueeze(1)
        unexplained = misfit(signal, response, data, geometry)
        signal = signal + filtered(unexplained, wiener_filter(response, _START_DAMPING), geometry)
        return Factors(signal, kernel)

    def _run(self, given: _Input) -> list[Factors]:
        """The factors at the start and after each layer, in the units of the iteration."""
        geometry, layers = self.form.geometry, self._layers()
        data = differenced(given.data, geometry) if self.edges else given.data
        if self.standardize:
            scale = torch.ones_like(given.noise)
        else:
            paper = self.method == "paper"
            scale = 1 / given.unit.flatten() if paper else inputs.typical_peak(data.y)
        path = [self._start(data)]
        storage = lifted.Dense if self.method == "paper" else lifted.cheaper(geometry, len(layers))
        state = Iterate(*path[0], data, given.noise, scale, storage=storage)
        for before, layer in zip([None, *layers], layers, strict=False):
            state = state._replace(same_rho=layer is before)
            if self.checkpoint and torch.is_grad_enabled():
                state = torch.utils.checkpoint.checkpoint(layer, state, use_reentrant=False)
            else:
                state = layer(state)
            path.append(Factors(state.signal, state.kernel))
        if self.method == "paper" and isinstance(state.admm, State):
            with full_precision(data.y):
                last = state.admm._replace(rank_one=path[-1])
                path[-1] = iteration.factors_of_primal(last, self.form)
        return path

    def _whole(self, factors: Factors, data: Observation) -> Factors:
        """Under the edge prior the iteration finds gradients, and this gives their image."""
        if not self.edges:
            return factors
        if not self.form.nonnegative_kernel:
            factors = signed(factors, "largest")
        signal, kernel = integrated(factors, data, self.form.geometry)
        return Factors(signal.relu() if self.nonnegative else signal, kernel)

    def _presented(self, factors: Factors, given: _Input, y: Tensor) -> Factors:
        """In y's shape, units and type, under the conventions for scale and sign."""
        form = self.form
        factors = rescaled(factors, form.nonnegative_kernel)
        if not (form.nonnegative or form.nonnegative_kernel):
            factors = signed(factors, "first" if self.method == "paper" else "largest")
        signal = given.level + given.unit * crop(factors.signal, form.geometry)
        dtype = y.dtype if y.is_floating_point() else signal.dtype
        return Factors(signal.to(dtype), factors.kernel.to(dtype))

    def extra_repr(self) -> str:
        shown = {k: v for k, v in self.config.items() if v is not False and v is not None}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())


def shared_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Of a subclass's arguments, the keywords that `Stack` takes."""
    names = inspect.getfullargspec(Stack.__init__).kwonlyargs
    return {name: checks.plain(arguments[name]) for name in names}
