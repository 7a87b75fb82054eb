"""The base classes of a layer's parts, and the adapters that give them a user's plain modules."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from rocotorch.core.iteration import Shrinkage
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.priors import denoisers


class Part(nn.Module):
    """A module that a layer is built from."""

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise a `ValueError` if this part cannot work in a network with these options."""


class Step(Part):
    """The data-fitting part of an iteration. Subclass it and write `forward`.

    A layer calls `forward`, then its priors, and then `after_prior`. To carry state such as a dual
    variable to the next layer, store it in `Iterate.admm` and read it with `Iterate.kept`.

    Example:
        >>> import rocotorch as rt, torch
        >>> class Halve(Step):
        ...     def forward(self, state):
        ...         return state._replace(signal=state.signal / 2)
        >>> rt.ROCO(3, 2, step=Halve())(torch.ones(1, 1, 4))
        tensor([[[0.2500, 0.2500, 0.2500, 0.2500]]])
    """

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a signal, and perhaps a kernel, that fit the data better."""
        raise NotImplementedError

    def after_prior(self, state: Iterate) -> Iterate:
        """Finish the iteration, for example by fitting the kernel to the denoised signal."""
        return state

    def residuals(self, before: Iterate, after: Iterate) -> tuple[Tensor, Tensor] | None:
        """The `(B,)` norms of the ADMM constraint's violation and of the change in Q.

        They are measured across one layer, for `history`. A step that is not ADMM returns None.
        """
        return None


class Prior(Part):
    """A prior or a shrinkage that needs the whole `Iterate`. Subclass it and write `forward`.

    A denoiser that needs only the signal can be any `nn.Module`.

    Attributes:
        fits_kernel: Whether it updates the kernel too, in place of the step's `after_prior`.

    Example:
        >>> import rocotorch as rt, torch
        >>> class AtMostOne(Prior):
        ...     def forward(self, state):
        ...         return state._replace(signal=state.signal.clamp_max(1))
        >>> rt.ROCO(3, 2, prior=AtMostOne())(torch.rand(1, 1, 9)).shape
        torch.Size([1, 1, 9])
    """

    fits_kernel = False

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a denoised signal. Features for the next layer go in `memory`."""
        raise NotImplementedError


class Threshold(Part):
    """A shrinkage that the step applies itself, as a factor on each value."""

    def factor(self, energy: Tensor, threshold: Tensor) -> Tensor:
        """The factor on values whose squares are `energy`."""
        raise NotImplementedError


Denoise = Callable[[nn.Module, Iterate, bool], Iterate]


class _Adapter:
    """Calls a module that the layer owns, so that its `state_dict` keys stay the user's."""

    def __init__(self, module: Any) -> None:
        self.module = module

    def __call__(self, state: Iterate) -> Iterate:
        return self.module(state)


class _PlainStep(_Adapter):
    def __init__(self, module: nn.Module) -> None:
        super().__init__(module)
        self.has_after_prior = hasattr(module, "after_prior")

    def after_prior(self, state: Iterate) -> Iterate:
        return self.module.after_prior(state) if self.has_after_prior else state

    def residuals(self, before: Iterate, after: Iterate) -> None:
        return None


class _PlainPrior(_Adapter):
    def __init__(self, module: nn.Module, denoise: Denoise | None) -> None:
        super().__init__(module)
        self.denoise, self.fits_kernel = denoise, getattr(module, "fits_kernel", False)
        self.takes_sigma = denoisers.takes_sigma(module)

    def __call__(self, state: Iterate) -> Iterate:
        if self.denoise is None:
            return self.module(state)
        return self.denoise(self.module, state, self.takes_sigma)


def maps_iterate(module: nn.Module | None) -> bool:
    """Whether a module is a `Prior`, a compiled one, or says so by the attribute `maps_iterate`."""
    inner = getattr(module, "_orig_mod", module)
    return isinstance(inner, Prior) or getattr(module, "maps_iterate", False)


def as_step(module: nn.Module) -> Step | _PlainStep:
    """The module with the methods of a `Step`."""
    return module if isinstance(module, Step) else _PlainStep(module)


def as_prior(module: nn.Module | None, denoise: Denoise) -> Prior | _PlainPrior | None:
    """The module with the methods of a `Prior`. `denoise` applies one that takes tensors."""
    if module is None or isinstance(module, Prior):
        return module
    return _PlainPrior(module, None if maps_iterate(module) else denoise)


def as_shrinkage(module: nn.Module) -> Shrinkage:
    """The factor that a module puts on each value. A plain one maps `(norms, threshold)`."""
    if hasattr(module, "factor"):
        return module.factor  # type: ignore[return-value]
    return functools.partial(denoisers.shrinkage_factor, module)


def check_suits(module: nn.Module | None, network: dict[str, Any]) -> None:
    """Let a part refuse a network. A plain module may have the method too."""
    if hasattr(module, "check_suits"):
        module.check_suits(network)  # type: ignore[union-attr, operator]
