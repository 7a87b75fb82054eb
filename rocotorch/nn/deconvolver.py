"""What the layers share: their options, their input and output, and running their steps."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import Tensor, nn

from rocotorch import checks, iteration
from rocotorch.iteration import Formulation, Observation
from rocotorch.nn.blocks import full_precision
from rocotorch.nn.edges import differenced, integrated
from rocotorch.nn.priors import misfit, wiener_filter
from rocotorch.operators import Geometry, blur, crop, extend, filtered, transfer
from rocotorch.proximal import Factors, nonzero, per_sample, rescaled, signed, unit
from rocotorch.result import Result

if TYPE_CHECKING:
    from rocotorch.nn.layers import ADMMLayer

_START_DAMPING = 0.05
_SETTLED = 1e-4


class Deconvolver(nn.Module):
    """Runs the sequence of `ADMMLayer`s that a subclass gives."""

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
        self.form = Formulation(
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
        before, fit = [blur(x, h.unsqueeze(1), self.form.geometry) for x, h in last]
        parts = torch.stack([data.y, data.seen * (data.y - fit), fit - before]) / _unit(data.y)
        size, error, change = parts.flatten(2).norm(dim=2)
        residual = error / nonzero(size)
        signal, kernel = self._presented(last[-1], y)
        return Result(
            signal=signal,
            kernel=kernel,
            reconstruction=fit.to(signal.dtype),
            baseline=torch.zeros_like(signal),
            noise=data.inverse_data_weight.to(signal.dtype),
            residual=residual.to(signal.dtype),
            iterations=torch.full_like(residual, len(path) - 1, dtype=torch.int64),
            converged=change <= _SETTLED * size,
        )

    def _observe(self, y: Tensor) -> Observation:
        geometry = self.form.geometry
        if not isinstance(y, Tensor) or y.is_complex():
            raise TypeError("a layer takes a real tensor; for arrays, call rocotorch.deconvolve")
        if y.ndim != geometry.ndim + 2 or y.numel() == 0:
            raise ValueError(
                f"kernel_size {geometry.kernel_size} needs non-empty input of {geometry.ndim + 2} "
                f"axes, (batch, channels, *space); got shape {tuple(y.shape)}"
            )
        checks.kernel_fits(geometry.kernel_size, y.shape)
        if _holds_infinity(y):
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

    def _run(self, data: Observation) -> list[Factors]:
        data = differenced(data, self.form.geometry) if self.edges else data
        size = _unit(data.y)
        data = Observation(data.y / size, data.seen, data.inverse_data_weight / size.flatten())
        scale = 1 / size.flatten() if self.method == "paper" else _typical_peak(data.y)
        layers, geometry = self._layers(), self.form.geometry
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
                    iteration.lifted(state, geometry), state.rank_one, self.form
                )
        return [Factors(size * signal, kernel) for signal, kernel in path]

    def _whole(self, factors: Factors, data: Observation) -> Factors:
        """Under the edge prior the iteration finds gradients, and this gives their image."""
        if not self.edges:
            return factors
        if not self.form.nonnegative_kernel:
            factors = signed(factors, "largest")
        signal, kernel = integrated(factors, data, self.form.geometry)
        return Factors(signal.relu() if self.nonnegative else signal, kernel)

    def _presented(self, factors: Factors, y: Tensor) -> Factors:
        form = self.form
        factors = rescaled(factors, form.nonnegative_kernel)
        if not (form.nonnegative or form.nonnegative_kernel):
            factors = signed(factors, "first" if self.method == "paper" else "largest")
        dtype = y.dtype if y.is_floating_point() else factors.signal.dtype
        return Factors(crop(factors.signal, form.geometry).to(dtype), factors.kernel.to(dtype))

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in self.config.items() if v is not False)


def _holds_infinity(y: Tensor) -> bool:
    """False wherever looking would stall a device, break a traced graph, or fail under vmap."""
    if not y.is_cpu or torch.compiler.is_compiling():
        return False
    try:
        return bool(y.isinf().any())
    except RuntimeError:
        return False


def _peak(y: Tensor) -> Tensor:
    return nonzero(y.detach().flatten(1).abs().amax(1))


def _unit(y: Tensor) -> Tensor:
    """One for each sample, unless its squares would overflow or vanish: then its peak."""
    peak = _peak(y)
    return per_sample(torch.where((peak > 1e8) | (peak < 1e-8), peak, 1), y)


def _typical_peak(y: Tensor) -> Tensor:
    """√(Σy⁴/Σy²): the height of the data's features, however much background surrounds them."""
    top = _peak(y)
    power = (y.flatten(1) / top.unsqueeze(1)).square()
    return top * (nonzero(power.square().sum(1)) / nonzero(power.sum(1))).sqrt()


def _noise_level(y: Tensor) -> Tensor:
    """The noise's standard deviation, from the lower quartile of neighbours' differences."""
    differences = y.diff().flatten(1).abs().sort(1).values
    return differences[:, differences.shape[1] // 4] / (0.3186 * math.sqrt(2))
