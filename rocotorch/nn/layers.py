"""The unrolled layers: `ADMMLayer` is one iteration, `ROCO` repeats it, `UnrolledROCO` trains each.

They read their arguments once, and `rocotorch.unrolled` does the work.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from typing import Any

from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.unrolled import assembly
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.layer import Layer
from rocotorch.unrolled.network import Network
from rocotorch.unrolled.settings import Settings

_SETTINGS = [field.name for field in fields(Settings) if field.name != "edges"]
_PARTS = "prior", "shrinkage", "step", "kernel_prior"
_NETWORK_METHODS = "solve", "start", "finish", "estimates", "description_lengths", "rho_by_layer"


class ADMMLayer(Layer):
    """One ROCO iteration: the step, then the prior, and then the kernel's prior.

    It maps an `Iterate` to the next, so a forward hook sees `.signal` and `.kernel`. Called on a
    tensor, it runs as a network of one layer, and so do `solve` and the other methods of `ROCO`.
    One iteration does not deblur: for pictures, use `ROCO` with `preset="text"`, or `pretrained`.

    The arguments are those of `ROCO`, without `iterations`.

    Shape:
        `(B, C, *space)` in and out.

    Example:
        >>> import torch
        >>> ADMMLayer((5, 5), learn_rho=True)(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 1, 28, 28])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        *,
        preset: str | None = None,
        rho: float | Tensor | None = None,
        learn_rho: bool = False,
        prior: nn.Module | str | None = None,
        shrinkage: nn.Module | None = None,
        method: str | None = None,
        boundary: str = "open",
        origin: str = "center",
        nonnegative: bool | None = None,
        nonnegative_kernel: bool | None = None,
        noise: float | str | None = None,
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
        frames: bool = False,
        srgb: bool | None = None,
    ) -> None:
        settings, config = _read(locals())
        own: Any = {"learn_rho": learn_rho, "rho_growth": rho_growth}
        modules: Any = {"shrinkage": shrinkage, "step": step, "kernel_prior": kernel_prior}
        modules["prior"] = None if isinstance(prior, str) else prior
        super().__init__(assembly.parts(settings, rho=rho, checkpoint=checkpoint, **own, **modules))
        self.plan, self.config = assembly.plan(settings), config | {"rho": self.first_rho, **own}

    def forward(self, y: Any, kernel: Any = None, *, initial_kernel: Any = None) -> Any:
        """Advance an `Iterate`, or deconvolve `(B, C, *space)` data."""
        if isinstance(y, Iterate):
            return super().forward(y)
        return self.plan.finish(super().forward(self.plan.start(y, 1, kernel, initial_kernel)))[0]

    def as_network(self) -> Network:
        """A network of this layer alone."""
        network = Network(self.plan)
        network.layers = [self]
        return network

    def __getattr__(self, name: str) -> Any:
        if name in (*_NETWORK_METHODS, "layers", "form", "n_kernels"):
            return getattr(self.as_network(), name)
        return super().__getattr__(name)

    def extra_repr(self) -> str:
        return _shown(self.config)


class ROCO(Network):
    """A fixed number of ROCO iterations as a differentiable layer.

    For digits, print and codes set `preset="text"`, and for spikes `preset="spikes"`; both work
    untrained. For photographs use `pretrained("photo-fast")`. With no preset it is one plain run of
    the paper's iteration, which makes pictures worse.

    The channels of a sample share a kernel, and NaN marks a missing sample. `layer(y, h)` holds a
    known kernel, and `layer(y, initial_kernel=h)` starts from a guess.
    `finish(nn.Sequential(*layers)(start(y)))` is the whole network.

    Args:
        kernel_size: Taps per axis.
        iterations: How many iterations to run: by default the preset's number, or else 20.
        preset: A bundle of defaults; an option that is given wins. `"text"` is for ink on a plain
            ground, at any scale and of either polarity, under a shake; add
            `nonnegative_kernel=False` for signed taps. `"spikes"` is `starts=4, noise="auto"`.
        rho: The penalty ρ: by default 2, or 5 under `prior="edges"`, or 1.6 for the tangent step
            under `starts`, or 3.3 for text. The threshold is the data's typical peak over ρ.
        learn_rho: Make ρ a parameter. It is stored as a logarithm, so it stays positive. Under
            a preset or `starts`, the scalars of the usual step and shrinkage are learned with it.
        prior: `"sparse"` or `"edges"`; or a module that is applied inside the rank-one step: a
            `ConvPrior`, a `FactorPrior`, or any denoiser called as `(x)` or as `(x, sigma)`.
        shrinkage: A module to replace the soft threshold. It maps `(norms, threshold)` to new
            norms, with one norm for each column of the lifted matrix, shaped as the signal.
        method: `"roco"` (the default) takes one power step as the projection, and does not depend
            on the data's scale. `"paper"` is the printed iteration. `"tangent"` (the default with
            `n_kernels`) holds the Z step to the rank-one matrices, so it needs far fewer layers.
        boundary: `"open"` (y is a crop of something larger) or `"circular"`.
        origin: The tap at lag zero: `"center"` or `"start"`.
        nonnegative: Keep x at or above zero.
        nonnegative_kernel: Keep h at or above zero. It then sums to one rather than having unit
            norm.
        noise: The noise's standard deviation, or `"auto"` to estimate each sample's. Learned
            parts are told it.
        inverse_data_weight: 1/μ, in y's units: how far the fit may stray from the data. By
            default it equals the noise.
        learn_data_weight: Learn an allowance for model error, which is added to 1/μ.
        standardize: Solve each sample at zero median and unit deviation, and undo that at the
            end, so that `layer(a·y + b) = a·layer(y) + b`.
        checkpoint: Recompute each iteration in the backward pass, to save memory.
        starts: Make this many runs from the strongest windows of y, and keep the one with the
            shortest description. The runs use a firm threshold that falls from layer to layer,
            and fit a constant offset. `solve` then gives a verdict.
        n_kernels: Find this many kernels, each with its own signal. The input's channels are then
            sensors, which share the signals. It implies `starts=4`.
        step: A module from an `Iterate` to the next, in place of the method's step. If it has a
            method `after_prior`, that is called in the same way after the prior.
        kernel_prior: A module from `(B, *kernel_size)` kernels to the same, run after each step.
        rho_growth: The factor by which ρ rises, geometrically, from the first layer to the last.
            By default it is 1; under `starts`, 8 for the lifted step and 25 for the tangent one;
            and for text, about 400.
        grey: Iterate on the mean of the channels, and restore their differences from it once, at
            the end, by a linear filter. A colour picture then costs little more than a grey one.
        frames: With `grey` and `standardize`, take the input as a camera's frames: hand back bars
            and captions as they came, work on large ones in tiles, and give a verdict.
        srgb: Whether the `frames` have a camera's tone curve, which is then undone while they are
            deblurred. By default, those that show JPEG's blocks have one.

    Shape:
        `(B, C, *space)` in and out. With `n_kernels`, `(B, S, *space)` in and `(B, K, *space)` out.

    Example:
        >>> import torch
        >>> y = torch.rand(2, 1, 200) ** 8
        >>> ROCO(9, iterations=20).solve(y).kernel.shape
        torch.Size([2, 9])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        iterations: int | None = None,
        *,
        preset: str | None = None,
        rho: float | Tensor | None = None,
        learn_rho: bool = False,
        prior: nn.Module | str | None = None,
        shrinkage: nn.Module | None = None,
        method: str | None = None,
        boundary: str = "open",
        origin: str = "center",
        nonnegative: bool | None = None,
        nonnegative_kernel: bool | None = None,
        noise: float | str | None = None,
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
        frames: bool = False,
        srgb: bool | None = None,
    ) -> None:
        arguments = dict(locals())
        settings, config = _read(arguments)
        super().__init__(assembly.plan(settings))
        self.iterations = _depth("iterations", iterations, settings, 20)
        own: Any = {"learn_rho": learn_rho, "rho_growth": rho_growth}
        shared = {name: arguments[name] for name in (*_SETTINGS, *_PARTS, "rho", "checkpoint")}
        self.layer = ADMMLayer(**shared, **own)
        self.config = config | {"iterations": self.iterations, "rho": self.layer.first_rho, **own}

    @property
    def rho(self) -> Tensor:
        """The present ρ, before `rho_growth`."""
        return self.layer.rho

    @property
    def layers(self) -> Sequence[ADMMLayer]:
        """The one layer, once for each iteration."""
        return [self.layer] * self.iterations

    def extra_repr(self) -> str:
        return _shown(self.config)


class UnrolledROCO(Network):
    """ROCO's iterations, trained: a stack in which each `ADMMLayer` has its own parameters.

    For digits, print and codes, start from `preset="text"`, which deblurs before any training.
    Arguments that are not listed here are those of `ROCO`.

    Args:
        kernel_size: Taps per axis.
        layers: The depth: by default the preset's, or else 10.
        rho: The initial ρ: one for all layers; or one for each, which then does not grow.
        learn_rho: Train ρ.
        tied: Share one ρ and one of each part among all layers.
        initializer: A module from `(B, C, *space)` data to a first kernel `(B, *kernel_size)`,
            such as `KernelNet`.
        prior: As for `ROCO`. A module is copied for each layer; or give a list with one for each.
        shrinkage: As for `ROCO`, and copied or listed as `prior` is.
        step: As for `ROCO`, and copied or listed as `prior` is.
        kernel_prior: As for `ROCO`, and copied or listed as `prior` is.
        peak_range: In eager mode on the CPU, warn if a batch's largest magnitude lies outside
            this range. It is for a network that was trained at one scale.
        caution: In evaluation mode, go only n / (n + `caution`) of the way from the input to the
            answer, for an input of n samples. A small crop says little about its blur.

    Shape:
        `(B, C, *space)` in and out.

    Example:
        >>> import torch
        >>> from rocotorch import ConvPrior, KernelNet
        >>> net = UnrolledROCO((5, 5), 3, initializer=KernelNet((5, 5)), prior=ConvPrior())
        >>> net.solve(torch.rand(2, 1, 28, 28)).kernel.shape
        torch.Size([2, 5, 5])
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        layers: int | None = None,
        *,
        preset: str | None = None,
        rho: float | Sequence[float] | None = None,
        learn_rho: bool = True,
        tied: bool = False,
        initializer: nn.Module | None = None,
        prior: nn.Module | Sequence[nn.Module | None] | str | None = None,
        shrinkage: nn.Module | Sequence[nn.Module | None] | None = None,
        method: str | None = None,
        boundary: str = "open",
        origin: str = "center",
        nonnegative: bool | None = None,
        nonnegative_kernel: bool | None = None,
        noise: float | str | None = None,
        inverse_data_weight: float | None = None,
        learn_data_weight: bool = False,
        standardize: bool = False,
        checkpoint: bool = False,
        peak_range: Sequence[float] | None = None,
        starts: int | None = None,
        n_kernels: int | None = None,
        step: nn.Module | Sequence[nn.Module | None] | None = None,
        kernel_prior: nn.Module | Sequence[nn.Module | None] | None = None,
        rho_growth: float | None = None,
        grey: bool = False,
        caution: float = 0,
        frames: bool = False,
        srgb: bool | None = None,
    ) -> None:
        arguments = dict(locals())
        settings, config = _read(arguments)
        if not (initializer is None or isinstance(initializer, nn.Module)):
            raise TypeError(f"initializer must be an nn.Module, got {initializer!r}")
        super().__init__(assembly.plan(settings), initializer)
        checks.number("caution", caution, allow_zero=True)
        if caution and not (settings.standardize and settings.nonnegative_kernel):
            raise ValueError("caution is for pictures; set standardize and nonnegative_kernel too")
        self.caution, self.peak_range = caution, peak_range
        self.depth = _depth("layers", layers, settings, 10)

        arguments["rho"], distinct = checks.plain(rho), 1 if tied else self.depth
        listed = {name: _one_each(name, arguments[name], distinct) for name in ("rho", *_PARTS)}
        shared = {name: arguments[name] for name in (*_SETTINGS, "learn_rho", "checkpoint")}
        is_listed = isinstance(arguments["rho"], list)
        shared["rho_growth"] = 1.0 if rho_growth is None and is_listed else rho_growth
        each = [{name: values[i] for name, values in listed.items()} for i in range(distinct)]
        built = [ADMMLayer(**shared, **own) for own in each]
        self.layers = _Repeated(built[0], self.depth) if tied else nn.ModuleList(built)
        stored = "rho", "learn_rho", "tied", "peak_range", "rho_growth", "caution"
        self.config = config | {"layers": self.depth} | {name: arguments[name] for name in stored}

    @property
    def rho(self) -> Tensor:
        """The present ρ of each layer, with `rho_growth`."""
        return self.rho_by_layer()

    def extra_repr(self) -> str:
        return _shown(self.config)


class _Repeated(nn.Module):
    """One layer, which is stored once and listed `count` times."""

    def __init__(self, layer: nn.Module, count: int) -> None:
        super().__init__()
        self.add_module("0", layer)
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[nn.Module]:
        return iter([self._modules["0"]] * self.count)  # type: ignore[list-item]

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]


def _one_each(name: str, value: Any, count: int) -> list[Any]:
    """A list as it is, or one value with copies of it."""
    if not isinstance(value, (list, tuple, nn.ModuleList)):
        return [value, *[copy.deepcopy(value) for _ in range(count - 1)]]
    if len(value) != count:
        raise ValueError(
            f"{name} takes one value or a list of {count}, one per distinct layer; got {len(value)}"
        )
    return list(value)


def _read(arguments: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """The settings among a constructor's arguments; and the same as a stored file holds them."""
    prior = arguments["prior"]
    if named := isinstance(prior, str):
        checks.choice("prior", prior, ("sparse", "edges"))
    edges = named and prior == "edges"
    settings = Settings.of(**{name: arguments[name] for name in _SETTINGS}, edges=edges)
    config = {name: value for name, value in asdict(settings).items() if name in _SETTINGS}
    return settings, config | ({"prior": prior} if edges else {})


def _depth(name: str, given: int | None, settings: Settings, plain: int) -> int:
    """The number of layers: as given, or else the preset's, or else the `plain` default."""
    if given is None:
        return (settings.preset and assembly.usual(settings).depth) or plain
    checks.count(name, given)
    return given


def _shown(config: dict[str, Any]) -> str:
    shown = {
        name: value for name, value in config.items() if value is not False and value is not None
    }
    return ", ".join(f"{name}={value!r}" for name, value in shown.items())
