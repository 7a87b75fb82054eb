"""Stacks of `ADMMLayer`s: `ROCO` repeats one, and `UnrolledROCO` trains each."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rocotorch import checks
from rocotorch.nn.admm_layer import ADMMLayer
from rocotorch.nn.base import Stack, shared_options
from rocotorch.nn.blocks import checked, in_own_type


class ROCO(Stack):
    """A fixed number of ROCO iterations as a differentiable layer.

    It makes one run, without the search and polish of `Deconvolve`, so it is a part to study or
    to train rather than a deblurrer. The channels of a sample share a kernel, and NaN marks a
    missing sample.

    Args:
        kernel_size: Taps per axis.
        iterations: How many iterations to run.
        rho: The penalty ρ: by default 2, or 5 under `prior="edges"`. The shrinkage threshold is
            the data's typical peak over ρ.
        learn_rho: Make ρ a parameter. It is stored as a logarithm, so it stays positive.
        prior: `"sparse"` or `"edges"`; or a module that is applied inside the rank-one step: a
            `ConvPrior`, a `FactorPrior`, or any denoiser called as `(x)` or as `(x, sigma)`.
        shrinkage: A module to replace the soft threshold. It maps `(norms, threshold)` to new
            norms, with one norm for each column of the lifted matrix, shaped as the signal.
        method: `"roco"` starts from x = y, takes one power step as the projection, and does not
            depend on the data's scale. `"paper"` is the printed iteration. `"tangent"` holds the
            Z step to the rank-one matrices, which goes much farther in a few trained layers.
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

    Shape:
        `(B, C, *space)` in and out.

    Example:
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
        options = shared_options(locals())
        super().__init__(kernel_size, prior, **options)
        checks.count("iterations", iterations)
        self.iterations = iterations
        self.layer = ADMMLayer(
            kernel_size, rho=rho, learn_rho=learn_rho, prior=prior, shrinkage=shrinkage, **options
        )
        self.config |= {
            "iterations": iterations,
            "rho": self.layer.first_rho,
            "learn_rho": learn_rho,
        }

    @property
    def rho(self) -> Tensor:
        """The present ρ."""
        return self.layer.rho

    def _layers(self) -> Sequence[ADMMLayer]:
        return [self.layer] * self.iterations


class UnrolledROCO(Stack):
    """ROCO's iterations, trained: a stack in which each `ADMMLayer` has its own parameters.

    Arguments that are not listed here are those of `ROCO`.

    Args:
        kernel_size: Taps per axis.
        layers: The depth.
        rho: The initial ρ: one for all layers, or one for each.
        learn_rho: Train ρ.
        tied: Share one ρ, one prior and one shrinkage among all layers.
        initializer: A module from `(B, C, *space)` data to a first kernel `(B, *kernel_size)`,
            such as `KernelNet`.
        prior: As for `ROCO`. A module is copied for each layer; or give a list with one for each.
        shrinkage: Likewise.
        peak_range: In eager mode on the CPU, warn if a batch's largest magnitude lies outside
            this range. It is for a network that was trained at one scale.

    Shape:
        `(B, C, *space)` in and out.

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
        shrinkage: nn.Module | Sequence[nn.Module] | None = None,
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
        peak_range: Sequence[float] | None = None,
    ) -> None:
        options = shared_options(locals())
        super().__init__(kernel_size, prior, **options)
        checks.count("layers", layers)
        if not (initializer is None or isinstance(initializer, nn.Module)):
            raise TypeError(f"initializer must be an nn.Module, got {initializer!r}")
        rho, distinct = checks.plain(rho), 1 if tied else layers
        given = {"rho": rho, "prior": prior, "shrinkage": shrinkage}
        parts = {name: _one_each(name, value, distinct) for name, value in given.items()}
        self.depth, self.initializer, self.peak_range = layers, initializer, peak_range
        self.layers = nn.ModuleList(
            ADMMLayer(
                kernel_size,
                learn_rho=learn_rho,
                **{name: values[i] for name, values in parts.items()},
                **options,
            )
            for i in range(distinct)
        )
        self.config |= {"layers": layers, "rho": rho, "learn_rho": learn_rho, "tied": tied}
        self.config["peak_range"] = peak_range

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
        like = y.new_empty(y.shape[0], *self.form.geometry.kernel_size)
        return checked("initializer", in_own_type(self.initializer, y), like)


def _one_each(name: str, value: Any, count: int) -> list[Any]:
    """A list as it is, or one value with copies of it."""
    if not isinstance(value, (list, tuple, nn.ModuleList)):
        return [value, *[copy.deepcopy(value) for _ in range(count - 1)]]
    if len(value) != count:
        raise ValueError(
            f"{name} takes one value or a list of {count}, one per distinct layer; got {len(value)}"
        )
    return list(value)
