"""Stacks of `ADMMLayer`s: `ROCO` repeats one, and `UnrolledROCO` trains each."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.nn.admm_layer import ADMMLayer
from rocotorch.nn.blocks import checked, in_own_type
from rocotorch.nn.stack import Stack, shared_options


class ROCO(Stack):
    """A fixed number of ROCO iterations as a differentiable layer.

    With `starts` it solves for spikes as it is, untrained. Without, it is one plain run of the
    paper's iteration. The channels of a sample share a kernel, and NaN marks a missing sample.

    `finish(nn.Sequential(*layers)(start(y)))` is the whole network.

    Args:
        kernel_size: Taps per axis.
        iterations: How many iterations to run.
        rho: The penalty ρ: by default 2, or 5 under `prior="edges"`, or 1.6 for the tangent step
            under `starts`. The shrinkage threshold is the data's typical peak over ρ.
        learn_rho: Make ρ a parameter. It is stored as a logarithm, so it stays positive. Under
            `starts`, the few scalars of the usual step and shrinkage are learned with it.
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
            By default it is 1; under `starts`, 8 for the lifted step and 25 for the tangent one.
        grey: Iterate on the mean of the channels, and restore their differences from it once, at
            the end, by a linear filter. A colour picture then costs little more than a grey one.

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
        iterations: int = 20,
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
        options = shared_options(locals())
        super().__init__(kernel_size, prior, **options)
        checks.count("iterations", iterations)
        self.iterations = iterations
        parts = {"prior": prior, "shrinkage": shrinkage, "step": step, "kernel_prior": kernel_prior}
        settings = {"learn_rho": learn_rho, "rho_growth": rho_growth}
        self.layer = ADMMLayer(kernel_size, rho=rho, **settings, **parts, **options)  # type: ignore[arg-type]
        self.config |= {"iterations": iterations, "rho": self.layer.first_rho, **settings}

    @property
    def rho(self) -> Tensor:
        """The present ρ, before `rho_growth`."""
        return self.layer.rho

    @property
    def layers(self) -> Sequence[ADMMLayer]:
        """The one layer, once for each iteration."""
        return [self.layer] * self.iterations


class UnrolledROCO(Stack):
    """ROCO's iterations, trained: a stack in which each `ADMMLayer` has its own parameters.

    Arguments that are not listed here are those of `ROCO`.

    Args:
        kernel_size: Taps per axis.
        layers: The depth.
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
        layers: int = 10,
        *,
        rho: float | Sequence[float] | None = None,
        learn_rho: bool = True,
        tied: bool = False,
        initializer: nn.Module | None = None,
        prior: nn.Module | Sequence[nn.Module | None] | str | None = None,
        shrinkage: nn.Module | Sequence[nn.Module | None] | None = None,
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
        peak_range: Sequence[float] | None = None,
        starts: int | None = None,
        n_kernels: int | None = None,
        step: nn.Module | Sequence[nn.Module | None] | None = None,
        kernel_prior: nn.Module | Sequence[nn.Module | None] | None = None,
        rho_growth: float | None = None,
        grey: bool = False,
        caution: float = 0,
    ) -> None:
        options = shared_options(locals())
        super().__init__(kernel_size, prior, **options)
        checks.count("layers", layers)
        checks.number("caution", caution, allow_zero=True)
        if caution and not (standardize and nonnegative_kernel):
            raise ValueError("caution is for pictures; set standardize and nonnegative_kernel too")
        self.caution = caution
        if not (initializer is None or isinstance(initializer, nn.Module)):
            raise TypeError(f"initializer must be an nn.Module, got {initializer!r}")
        rho, distinct = checks.plain(rho), 1 if tied else layers
        given = {"rho": rho, "prior": prior, "shrinkage": shrinkage}
        given |= {"step": step, "kernel_prior": kernel_prior}
        growth = 1.0 if rho_growth is None and isinstance(rho, list) else rho_growth
        parts = {name: _one_each(name, value, distinct) for name, value in given.items()}
        self.depth, self.initializer, self.peak_range = layers, initializer, peak_range
        each = [{name: values[i] for name, values in parts.items()} for i in range(distinct)]
        settings = {"learn_rho": learn_rho, "rho_growth": growth, **options}
        built = [ADMMLayer(kernel_size, **own, **settings) for own in each]
        self.layers = _Repeated(built[0], layers) if tied else nn.ModuleList(built)
        self.config |= {"layers": layers, "rho": rho, "learn_rho": learn_rho, "tied": tied}
        self.config |= {"peak_range": peak_range, "rho_growth": rho_growth, "caution": caution}

    @property
    def rho(self) -> Tensor:
        """The present ρ of each layer, with `rho_growth`."""
        return self.rho_by_layer()

    def _first_kernel(self, y: Tensor) -> Tensor | None:
        if self.initializer is None:
            return None
        bank = () if self.n_kernels is None else (self.n_kernels, y.shape[1])
        like = y.new_empty(y.shape[0], *bank, *self.form.geometry.kernel_size)
        return checked("initializer", in_own_type(self.initializer, y), like)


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
