"""The unrolled layers: `ADMMLayer` is one iteration, `ROCO` repeats it, `UnrolledROCO` trains each.

They read their options once, and `rocotorch.unrolled` does the work.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Unpack

from torch import Tensor, nn

from rocotorch.applications import table
from rocotorch.common import checks
from rocotorch.legacy.options import Cautious, check_peak_range
from rocotorch.nn.options import PARTS, LayerOptions, NetworkOptions, read, with_options_listed
from rocotorch.unrolled import assembly, inputs
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.layer import Layer
from rocotorch.unrolled.network import Network
from rocotorch.unrolled.settings import Settings

_NETWORK_MEMBERS = (
    *("solve", "start", "finish", "estimates", "description_lengths", "history", "rho_by_layer"),
    *("layers", "form", "n_kernels"),
)
_LAYER_OPTIONS = "rho", "rho_growth", "learn_rho", "learn_scalars", "checkpoint", *PARTS


@with_options_listed
class ADMMLayer(Layer):
    """One ROCO iteration: the step, then the prior, and then the kernel's prior.

    It maps an `Iterate` to the next, so a forward hook sees `.signal` and `.kernel`. Called on a
    tensor, it runs as a network of one layer, and so do `solve` and the other methods of `ROCO`.
    One iteration does not deblur: for pictures, use `ROCO` with a preset, or `pretrained`.

    Args:
        kernel_size: Taps per axis.
        **options: The shared options.

    Shape:
        `(B, C, *space)` in and out.

    Example:
        >>> import torch
        >>> ADMMLayer(9, learn_rho=True)(torch.rand(2, 1, 200)).shape
        torch.Size([2, 1, 200])
    """

    def __init__(self, kernel_size: checks.Size, **options: Unpack[LayerOptions]) -> None:
        given: dict[str, Any] = dict(options)
        settings, config = read(kernel_size, given)
        architecture = table.architecture(settings)
        plan = architecture.plan(settings)
        parts = {name: given[name] for name in _LAYER_OPTIONS if name in given}
        if isinstance(parts.get("prior"), str):
            del parts["prior"]
        defaults = architecture.defaults(settings, parts.get("prior"))
        super().__init__(assembly.parts(settings, defaults, **parts))
        self.plan = plan
        self.config = config | {
            "rho": self.first_rho,
            "learn_rho": given.get("learn_rho", False),
            "rho_growth": given.get("rho_growth"),
        }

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
        if name in _NETWORK_MEMBERS:
            return getattr(self.as_network(), name)
        return super().__getattr__(name)

    def extra_repr(self) -> str:
        return _shown(self.config, self)


class _PublicNetwork(Network):
    """A network that remembers its options, and warns about input that does not suit them."""

    def __init__(
        self, settings: Settings, config: dict[str, Any], initializer: nn.Module | None = None
    ) -> None:
        super().__init__(table.architecture(settings).plan(settings), initializer)
        self.config = config
        self.peak_range: Sequence[float] | None = None
        self.recipe: str | None = None  # the one that trained a shipped network
        self._expects_sparse_input = False

    def _note_parts(self, settings: Settings) -> None:
        """Without a preset or learned parts, the layers assume that x is sparse."""
        learned = any(layer.prior is not None for layer in self.layers) or self.initializer
        self._expects_sparse_input = not (
            settings.preset or settings.edges or settings.grey or learned
        )

    def start(self, y: Tensor, kernel: Any = None, *, initial_kernel: Any = None) -> Iterate:
        """The `Iterate` that the first layer receives."""
        state = super().start(y, kernel, initial_kernel=initial_kernel)
        check_peak_range(y, self.peak_range)
        if self._expects_sparse_input and inputs.warn_if_picture(y):
            self._expects_sparse_input = False
        return state

    def extra_repr(self) -> str:
        return _shown(self.config, self.layers[0])


@with_options_listed
class ROCO(_PublicNetwork):
    """A fixed number of ROCO iterations as a differentiable layer.

    For digits set `preset="digits"`, and for spikes `preset="spikes"`; neither needs training. For
    photographs use `pretrained("print")` or `pretrained("photo-fast")`. With no preset it is one
    plain run of the paper's iteration, which makes pictures worse, and warns of that.

    The channels of a sample share a kernel, and NaN marks a missing sample. `layer(y, h)` uses a
    known kernel, and `layer(y, initial_kernel=h)` starts from a guess.
    `finish(nn.Sequential(*layers)(start(y)))` is the whole network.

    Args:
        kernel_size: Taps per axis.
        iterations: How many iterations to run: by default the preset's number, or else 20.
        **options: The shared options.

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
        **options: Unpack[LayerOptions],
    ) -> None:
        settings, config = read(kernel_size, dict(options))
        super().__init__(settings, config)
        self.layer = ADMMLayer(kernel_size, **options)
        self.config = dict(self.layer.config)
        self.iterations = _depth("iterations", iterations, settings, 20)
        self._note_parts(settings)

    @property
    def iterations(self) -> int:
        """The number of iterations. It can be set, also after training."""
        return self.config["iterations"]

    @iterations.setter
    def iterations(self, count: int) -> None:
        checks.count("iterations", count)
        self.config["iterations"] = count

    @property
    def rho(self) -> Tensor:
        """The present ρ, before `rho_growth`."""
        return self.layer.rho

    @property
    def layers(self) -> Sequence[ADMMLayer]:
        """The one layer, once for each iteration."""
        return [self.layer] * self.iterations


@with_options_listed
class UnrolledROCO(_PublicNetwork):
    """ROCO's iterations, trained: a stack in which each `ADMMLayer` has its own parameters.

    For digits, start from `preset="digits"`, which deblurs before any training and learns one ρ for
    each layer.

    Args:
        kernel_size: Taps per axis.
        layers: The depth: by default the preset's, or else 10.
        rho: The initial ρ: one for all layers; or one for each, which then does not grow.
        learn_rho: Train ρ.
        tied: Share one ρ and one of each part among all layers.
        initializer: A module from `(B, C, *space)` data to a first kernel `(B, *kernel_size)`.
        prior: As for `ROCO`. A module is copied for each layer; or give a list with one for each.
        shrinkage: As for `ROCO`, and copied or listed as `prior` is.
        step: As for `ROCO`, and copied or listed as `prior` is.
        kernel_prior: As for `ROCO`, and copied or listed as `prior` is.
        peak_range: In eager mode on the CPU, warn if a batch's largest magnitude lies outside
            this range. It is for a network that was trained at one scale.
        caution: In evaluation mode, give the answer a weight of n / (n + `caution`) against the
            input, for an input of n samples. A small crop says little about its blur.
        **options: The shared options.

    Shape:
        `(B, C, *space)` in and out.

    Example:
        >>> net = UnrolledROCO((5, 5), 3, preset="digits")
        >>> net.rho.tolist()
        [1.0, 1.0, 1.0]
    """

    def __init__(
        self,
        kernel_size: checks.Size,
        layers: int | None = None,
        *,
        rho: float | Sequence[float] | None = None,
        learn_rho: bool = True,
        tied: bool = False,
        initializer: nn.Module | None = None,
        prior: nn.Module | Sequence[nn.Module | None] | str | None = None,
        shrinkage: nn.Module | Sequence[nn.Module | None] | None = None,
        step: nn.Module | Sequence[nn.Module | None] | None = None,
        kernel_prior: nn.Module | Sequence[nn.Module | None] | None = None,
        peak_range: Sequence[float] | None = None,
        caution: float = 0,
        **options: Unpack[NetworkOptions],
    ) -> None:
        settings, config = read(kernel_size, {**options, "prior": prior})
        if not (initializer is None or isinstance(initializer, nn.Module)):
            raise TypeError(f"initializer must be an nn.Module, got {initializer!r}")
        super().__init__(settings, config, initializer)
        checks.number("caution", caution, allow_zero=True)
        if caution and not (settings.standardize and settings.nonnegative_kernel):
            raise ValueError("caution is for pictures; set standardize and nonnegative_kernel too")
        self.caution, self.peak_range = caution, peak_range

        self.depth = _depth("layers", layers, settings, 10)
        rho, distinct = checks.plain(rho), 1 if tied else self.depth
        given = dict(zip(("rho", *PARTS), (rho, prior, shrinkage, step, kernel_prior), strict=True))
        listed = {name: _one_each(name, value, distinct) for name, value in given.items()}
        growth = options.get("rho_growth")
        shared: Any = {**options, "learn_rho": learn_rho}
        shared["rho_growth"] = 1.0 if growth is None and isinstance(rho, list) else growth
        each = [{name: values[i] for name, values in listed.items()} for i in range(distinct)]
        built = [ADMMLayer(kernel_size, **shared, **parts) for parts in each]
        self.layers = _Repeated(built[0], self.depth) if tied else nn.ModuleList(built)
        self.config |= {"layers": self.depth, "rho": rho, "learn_rho": learn_rho, "tied": tied}
        self.config |= {"peak_range": peak_range, "rho_growth": growth, "caution": caution}
        self._note_parts(settings)

    @property
    def caution(self) -> float:
        """The option of that name. It can be set."""
        return self.config["caution"]

    @caution.setter
    def caution(self, samples: float) -> None:
        selection = getattr(self.plan.selection, "inner", self.plan.selection)
        self.plan = replace(
            self.plan, selection=Cautious(selection, samples) if samples else selection
        )
        self.config["caution"] = samples

    @property
    def rho(self) -> Tensor:
        """The present ρ of each layer, with `rho_growth`."""
        return self.rho_by_layer()

    def with_depth(self, layers: int) -> "UnrolledROCO":
        """A copy with this many layers, which keeps the trained schedule from first to last.

        Each new layer copies the trained one at the same relative depth. Fine-tuning the copy
        recovers most of what a shallower one loses.

        Example:
            >>> UnrolledROCO(5, 2, rho=[1, 4]).with_depth(4).rho.tolist()
            [1.0, 1.0, 4.0, 4.0]
        """
        checks.count("layers", layers)
        network, last = copy.deepcopy(self), len(self.layers) - 1
        if isinstance(network.layers, _Repeated):
            network.layers.count = layers
        else:
            picks = [round(i * last / max(layers - 1, 1)) for i in range(layers)]
            network.layers = nn.ModuleList(copy.deepcopy(self.layers[i]) for i in picks)
            if isinstance(rho := self.config["rho"], list):
                network.config["rho"] = [rho[i] for i in picks]
        network.depth = network.config["layers"] = layers
        return network.train(self.training)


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


def _depth(name: str, given: int | None, settings: Settings, plain: int) -> int:
    """The number of layers: as given, or else the preset's, or else the `plain` default."""
    if given is None:
        return (settings.preset and table.architecture(settings).defaults(settings).depth) or plain
    checks.count(name, given)
    return given


def _shown(config: dict[str, Any], layer: Layer) -> str:
    growth = None if layer.rho_growth == 1 else float(f"{layer.rho_growth:.3g}")
    shown = (config | {"rho_growth": growth}).items()
    return ", ".join(f"{k}={v!r}" for k, v in shown if v is not False and v is not None)
