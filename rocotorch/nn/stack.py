"""`Stack`: the start and the finish that `ADMMLayer`, `ROCO` and `UnrolledROCO` share."""

import inspect
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core import bank, iteration, lifted, proximal, tangent, window
from rocotorch.core.edges import differenced, integrated
from rocotorch.core.fourier import Fourier
from rocotorch.core.iteration import Formulation, Observation, State
from rocotorch.core.operators import Geometry, crop, extend
from rocotorch.core.proximal import Factors, nonzero, per_sample, rescaled, unit
from rocotorch.nn import colour, inputs, starts, verdict
from rocotorch.nn.blocks import full_precision
from rocotorch.nn.state import Iterate, Source
from rocotorch.noise import level as noise_level
from rocotorch.results.result import Result
from rocotorch.results.status import FitWarning, Status

_START_DAMPING = 0.05  # a guessed kernel is wrong by about this share of its energy
_SETTLED = 1e-4  # of ‖y‖: a smaller change in the fit is lost in single precision's sums
_FINAL_SHARPNESS = 8.0  # nearly a hard threshold
_USUAL_STARTS = 4  # for several kernels, which cannot all start from the same impulse


class Stack(nn.Module):
    """A network that runs `start`, a subclass's `layers`, and `finish`. See `ROCO` for options."""

    layers: Any
    caution: float = 0

    def __init__(
        self,
        kernel_size: checks.Size,
        prior: Any,
        *,
        method: str | None,
        boundary: str,
        origin: str,
        nonnegative: bool,
        nonnegative_kernel: bool,
        noise: float | str,
        inverse_data_weight: float | None,
        learn_data_weight: bool,
        standardize: bool,
        checkpoint: bool,
        starts: int | None,
        n_kernels: int | None,
        grey: bool,
    ) -> None:
        super().__init__()
        method = method or ("roco" if n_kernels is None else "tangent")
        checks.choice("method", method, ("roco", "paper", "tangent"))
        checks.flag("nonnegative", nonnegative)
        checks.flag("nonnegative_kernel", nonnegative_kernel)
        checks.flag("standardize", standardize)
        checks.flag("grey", grey)
        checks.noise(noise)
        if inverse_data_weight is not None:
            checks.number("inverse_data_weight", inverse_data_weight, allow_zero=True)
        if isinstance(prior, str):
            checks.choice("prior", prior, ("sparse", "edges"))
        self.edges, self.nonnegative = isinstance(prior, str) and prior == "edges", nonnegative
        if n_kernels is not None:
            checks.count("n_kernels", n_kernels)
            if method != "tangent" or self.edges or standardize:
                raise ValueError(
                    "n_kernels works with the tangent step on sparse signals; leave out method, "
                    "prior='edges' and standardize"
                )
            starts = _USUAL_STARTS if starts is None else starts
        if grey and (starts or self.edges or nonnegative or not nonnegative_kernel):
            raise ValueError(
                "grey=True is for photographs under a learned prior; set nonnegative_kernel=True, "
                "and leave out starts, n_kernels, nonnegative and prior='edges'"
            )
        if starts is not None:
            checks.count("starts", starts)
        geometry = Geometry(checks.kernel_size(kernel_size), boundary, origin)
        self.form = Formulation(
            geometry, nonnegative and not self.edges, nonnegative_kernel, method == "paper"
        )
        self.method, self.noise, self.inverse_data_weight = method, noise, inverse_data_weight
        self.standardize, self.checkpoint = standardize, checkpoint
        self.starts, self.n_kernels, self.grey = starts, n_kernels, grey
        self.peak_range: Any = None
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
            "starts": starts,
            "n_kernels": n_kernels,
            "grey": grey,
        }
        if self.edges:
            self.config["prior"] = prior

    def forward(self, y: Tensor) -> Tensor:
        """Deconvolve `(B, C, *space)` data, and return the signal."""
        return self.finish(self._run(y, keep=1)[0])

    def start(self, y: Tensor) -> Iterate:
        """The `Iterate` that the first layer receives, for `(B, C, *space)` data."""
        source, geometry, layers = self._observe(y), self.form.geometry, list(self.layers)
        data = differenced(source.data, geometry) if self.edges else source.data
        data = colour.grey_mean(data) if self.grey else data
        if self.starts or not (self.standardize or self.method == "paper"):
            scale = noise_level.typical_peak(data.y)
        else:
            scale = torch.ones_like(source.noise) if self.standardize else 1 / source.unit.flatten()
        guess = self._first_kernel(data.y)
        with full_precision(data.y):
            if self.starts:
                state = self._from_windows(data, guess, source.noise, scale)
            else:
                state = Iterate(
                    *self._from_data(data, guess), data, source.noise, scale, form=self.form
                )
        dense = self.method == "paper"
        return state._replace(
            same_rho=all(layer is layers[0] for layer in layers)
            and getattr(layers[0], "rho_growth", 1) == 1,
            storage=lifted.Dense if dense else lifted.cheaper(state.form.geometry, len(layers)),
            threshold=state.scale,
            previous=state.factors,
            depth=len(layers),
            source=source,
        )

    def finish(self, state: Iterate) -> Tensor:
        """The signal in the input's shape, units and type, from the last layer's `Iterate`."""
        return self._presented(self._answer(state)).signal

    def estimates(self, y: Tensor) -> list[Factors]:
        """The signal and kernel at the start and after each layer, for deep supervision."""
        return [self._presented(self._answer(state)) for state in self._run(y)]

    def description_lengths(self, y: Tensor) -> Tensor:
        """`(layers, B)`: how many nats for each sample it takes to encode y, after each layer.

        It needs no truth, so it serves as the loss on real recordings. It is in y's own units.
        """
        path, runs = self._run(y)[1:], self.starts or 1
        lengths = torch.stack([starts.description_length(state) for state in path])
        samples = path[0].data.seen.flatten(1).sum(1).clamp_min(1)
        units = path[0].source.unit.flatten().abs()
        return (lengths / samples / 2).unflatten(1, (-1, runs)).amin(2) + nonzero(units).log()

    def solve(self, y: Tensor) -> Result[Tensor]:
        """Deconvolve `(B, C, *space)` data, and return the kernel and diagnostics too.

        Under `starts`, `reliable` and `status` are a verdict. Otherwise the status is `UNCHECKED`.
        """
        earlier, last = self._run(y, keep=2)
        answer, (data, noise, level, scale, dtype) = self._answer(last), last.source
        with full_precision(data.y):
            before, fit = (state.fit() for state in (self._answer(earlier), answer))
            offset = 0 if answer.baseline is None else answer.baseline
            if self.starts and not self.edges:
                status = verdict.judge(answer)
            else:
                status = np.full(y.shape[0], Status.UNCHECKED)
        whole = data.y + data.seen * level / nonzero(scale)
        parts = torch.stack([whole, data.seen * (data.y - fit - offset), fit - before])
        size, error, change = parts.flatten(2).norm(dim=2)
        signal, kernel = self._presented(answer)
        baseline = level + scale * offset
        if self._signal_holds_level:
            baseline = baseline - level * per_sample(kernel.flatten(1).sum(1), signal)
        if self.starts and (self.noise == "auto" or self.noise == 0):
            noise = answer.noise
        return Result(
            signal=signal,
            kernel=kernel,
            reconstruction=(level + scale * (fit + offset)).to(dtype),
            baseline=baseline.to(dtype).expand(y.shape),
            noise=(noise * scale.flatten().abs()).to(dtype),
            residual=(error / nonzero(size)).to(dtype),
            iterations=torch.full_like(size, last.layer, dtype=torch.int64),
            converged=change <= _SETTLED * size,
            reliable=torch.tensor([each.reliable for each in status], device=y.device),
            status=status,
            route=np.full(y.shape[0], "layers", object),
            outliers=torch.zeros_like(y, dtype=torch.bool),
            **{"channel_axis": 1}
            if self.n_kernels is None
            else {"sensor_axis": 1, "n_kernels": self.n_kernels},
        )

    def rho_by_layer(self) -> Tensor:
        """The ρ that each layer uses, with `rho_growth`."""
        last = max(len(self.layers) - 1, 1)
        return torch.stack(
            [each.rho * each.rho_growth ** (i / last) for i, each in enumerate(self.layers)]
        )

    def _run(self, y: Tensor, keep: int = 0) -> list[Iterate]:
        """The iterate at the start and after each layer; or only the last `keep` of them."""
        path = [self.start(y)]
        for layer in self._calls():
            state = layer(path[-1])
            path[-1] = path[-1]._replace(admm=None, memory=None)  # which may be large
            path = [*path, state][-keep:]
        return path

    def _calls(self) -> list[Any]:
        return list(self.layers)

    def _first_kernel(self, y: Tensor) -> Tensor | None:
        return None

    @property
    def _signal_holds_level(self) -> bool:
        return self.standardize or self.edges

    def _observe(self, y: Tensor) -> Source:
        inputs.check(y, self.form.geometry.kernel_size)
        if self.form.geometry.circular or self.starts:
            checks.kernel_fits(self.form.geometry.kernel_size, y.shape)
        self._check_range(y)
        working = torch.promote_types(y.dtype, torch.float32)
        dtype, y = y.dtype if y.is_floating_point() else working, y.to(working)
        seen = ~y.isnan()
        if self.standardize or self.starts:
            level, scale = inputs.standardization(y)
            scale = scale if self.standardize else scale.abs()
        else:
            level, scale = y.new_zeros(()), inputs.safe_unit(y.nan_to_num())
        y, size = torch.where(seen, y - level, 0) / nonzero(scale), nonzero(scale).flatten().abs()
        if not isinstance(self.noise, str):
            noise = self.noise / size
        elif self.starts:  # the steps read it off the residual, which dense spikes do not fool
            noise = torch.zeros_like(size)
        else:
            estimate = (
                noise_level.from_curvature if self.standardize else noise_level.from_neighbours
            )
            known = torch.where(seen, y, torch.nan)
            noise = estimate(known.mean(1, keepdim=True) if self.grey else known)
        weight = noise if self.inverse_data_weight is None else self.inverse_data_weight / size
        return Source(Observation(y, seen.to(y.dtype), weight), noise, level, scale, dtype)

    def _check_range(self, y: Tensor) -> None:
        peak = self.peak_range and inputs.largest(y)
        if peak and self.peak_range and not self.peak_range[0] <= peak <= self.peak_range[1]:
            warnings.warn(
                f"this network was trained on blurred pictures in [0, 1], but the input peaks at "
                f"{peak:.2g}; rescale it, or use pretrained('mnist'), which takes any scale",
                FitWarning,
                stacklevel=4,
            )

    def _from_data(self, data: Observation, guess: Tensor | None) -> Factors:
        """The first factors: y itself and an impulse, or y deblurred by a guessed kernel."""
        geometry = self.form.geometry
        impulse = window.impulse(geometry, data.y)
        signal = extend(data.y, geometry, mode="replicate")
        if guess is None:
            return Factors(torch.zeros_like(signal) if self.method == "paper" else signal, impulse)
        taps = unit(guess.flatten(1).to(signal), impulse.flatten(1), self.form.nonnegative_kernel)
        kernel = rescaled(Factors(signal, taps.view_as(impulse)), self.form.nonnegative_kernel)[1]
        fourier = Fourier.periodic(signal.shape[2:], geometry)
        step = tangent.signal_step(signal, fourier.response(kernel), data, _START_DAMPING, fourier)
        return Factors(signal + step, kernel)

    def _from_windows(
        self, data: Observation, guess: Tensor | None, noise: Tensor, scale: Tensor
    ) -> Iterate:
        """Every start of every sample, as one batch with no signal yet. A guess comes first."""
        geometry, runs, space = self.form.geometry, self.starts or 1, data.y.shape[2:]
        y = data.y.unsqueeze(2 if self.n_kernels is None else 1)
        kernels = starts.first_kernels(y, geometry, runs, self.n_kernels or 1)
        if guess is not None:
            kernels = torch.cat([guess.reshape(kernels[:, :1].shape), kernels[:, :-1]], 1)
        taps = kernels.flatten(0, 2).flatten(1)
        if self.form.nonnegative_kernel and not self.form.nonnegative:
            taps = torch.where((taps * taps.abs()).sum(1, keepdim=True) < 0, -taps, taps)
        taps = unit(taps, torch.ones_like(taps), self.form.nonnegative_kernel)
        wide = starts.widened(geometry, list(space))
        kernels = window.padded(taps.view(-1, *kernels.shape[2:]), wide.kernel_size)
        *parts, noise, scale = (part.repeat_interleave(runs, 0) for part in (*data, noise, scale))
        y = parts[0]
        return Iterate(
            y.new_zeros(y.shape[0], self.n_kernels or y.shape[1], *wide.grid(space)),
            kernels[:, 0, 0] if self.n_kernels is None else kernels,
            Observation(*parts),
            noise,
            scale,
            form=replace(self.form, geometry=wide),
            baseline=y.new_zeros(*y.shape[:2], *[1] * len(space)),
        )

    def _answer(self, state: Iterate) -> Iterate:
        """One estimate for each sample, in the kernel's own window."""
        with full_precision(state.signal):
            if self.starts:
                state = starts.best_start(state, self.starts)
                faint = per_sample(state.noise, state.signal) + 1e-6  # below it, x is set to zero
                keep = proximal.firm(state.signal.square(), faint, _FINAL_SHARPNESS)
                state = state._replace(signal=state.signal * keep)
                state = starts.cropped(state, self.form.geometry)
            elif self.method == "paper" and isinstance(state.admm, State):
                last = state.admm._replace(rank_one=state.factors)
                state = state._replace(**iteration.factors_of_primal(last, self.form)._asdict())
            if self.grey and state.source.data.y.shape[1] > 1:
                state = state._replace(signal=colour.coloured(state), data=state.source.data)
            return self._integrated(state) if self.edges else state

    def _integrated(self, state: Iterate) -> Iterate:
        """Under the edge prior the iteration finds gradients, and this gives their image."""
        if not self.form.nonnegative_kernel:
            state = state.with_bank(*bank.signed(*state.as_bank(), "largest"))
        signal, kernel = integrated(state.factors, state.source.data, self.form.geometry)
        signal = signal.relu() if self.nonnegative else signal
        return state._replace(signal=signal, kernel=kernel, data=state.source.data, baseline=None)

    def _presented(self, answer: Iterate) -> Factors:
        """In y's shape, units and type, under the conventions for scale, sign and order."""
        form, source = self.form, answer.source
        rule = "first" if self.method == "paper" and not self.starts else "largest"
        sign = None if form.nonnegative or form.nonnegative_kernel else rule
        factors = bank.conventional(*answer.as_bank(), sign, form.nonnegative_kernel)
        signal, kernel = answer.with_bank(*factors).factors
        signal = crop(signal, form.geometry)
        if self.caution and not self.training:
            y, seen, _ = source.data
            samples = seen.sum(form.geometry.axes, keepdim=True)
            signal = signal + seen * (y - signal) * (self.caution / (samples + self.caution))
        signal = source.unit * signal
        signal = signal + source.level if self._signal_holds_level else signal
        return Factors(signal.to(source.dtype), kernel.to(source.dtype))

    def extra_repr(self) -> str:
        shown = {k: v for k, v in self.config.items() if v is not False and v is not None}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())


def shared_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `Stack` takes, picked from a subclass's arguments."""
    names = inspect.getfullargspec(Stack.__init__).kwonlyargs
    return {name: checks.plain(arguments[name]) for name in names}
