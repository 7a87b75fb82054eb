"""`Iterate`: what each part of an unrolled network receives, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from rocotorch.core import bank, lifted, proximal
from rocotorch.core.fourier import Fourier
from rocotorch.core.iteration import Formulation, Observation
from rocotorch.core.proximal import Factors

Kept = TypeVar("Kept")


class Source(NamedTuple):
    """The network's input, as y = level + unit·illumination·data.y."""

    data: Observation
    noise: Tensor  # (B,), in the units of `data`
    level: Tensor
    unit: Tensor  # one value for each sample
    dtype: torch.dtype  # of the output
    illumination: Tensor | float = 1.0  # a gain for each position, relative to the mean
    kernel: Tensor | None = None  # a known kernel, as it is handed back
    guessed: bool = False  # whether the user gave an initial kernel
    passthrough: tuple[Tensor, Tensor] | None = None  # a mask of the samples to return, and y
    encode: Callable[[Tensor], Tensor] | None = None  # undoes a nonlinear scaling of y

    def output(self, values: Tensor) -> Tensor:
        """Values in the units of y, as a user gets them."""
        values = (values if self.encode is None else self.encode(values)).to(self.dtype)
        return values if self.passthrough is None else torch.where(*self.passthrough, values)


class Iterate(NamedTuple):
    """The state of an unrolled network between two of its parts.

    A part returns `iterate._replace(...)` with the fields that it has changed. Under `starts`, the
    batch holds every start of every sample, and the kernel's window is twice `kernel_size`.

    Attributes:
        signal: x on its whole grid, `(B, C, *grid)`, in the units of `data`. With `n_kernels` it
            is `(B, K, *grid)`.
        kernel: h, `(B, *kernel_size)`. With `n_kernels` it is `(B, K, S, *kernel_size)`.
        data: The input, as the iteration sees it.
        noise: `(B,)`: the noise's standard deviation, in the same units.
        scale: `(B,)`: the height of the data's features, of which thresholds are fractions.
        admm: What the last step kept, such as its duals. A step reads it through `kept`.
        memory: What the last prior kept. None at the start.
        same_rho: Whether every layer has the same ρ.
        storage: How the lifted matrices are held.
        form: The geometry, the sign constraints, and whether the kernel is held.
        threshold: `(B,)`: this layer's shrinkage threshold, which is `scale` over its ρ.
        shrink: This layer's shrinkage. It maps `(energy, threshold)` to a factor for each sample.
        previous: The signal and the kernel as this layer received them.
        layer: How many layers have finished.
        depth: How many layers the network has.
        baseline: Under `starts`, each channel's constant offset, which `data.y` no longer holds.
        source: The input and its units, for `finish`.
        runs: How many entries of the batch each sample has.
        certainty: Shaped as the signal: from 0 to 1, how sure this layer's shrinkage is of each
            value. None if it does not say.

    Example:
        >>> from rocotorch import ROCO
        >>> net = ROCO(5, iterations=3)
        >>> net.layer(net.start(torch.rand(2, 1, 50))).kernel.shape
        torch.Size([2, 5])
    """

    signal: Tensor
    kernel: Tensor
    data: Observation
    noise: Tensor
    scale: Tensor
    admm: object = None
    memory: object = None
    same_rho: bool = False
    storage: type[lifted.Lifted] = lifted.Dense
    form: Formulation = None  # type: ignore[assignment]
    threshold: Tensor = None  # type: ignore[assignment]
    shrink: Callable[[Tensor, Tensor], Tensor] = proximal.shrinkage
    previous: Factors = None  # type: ignore[assignment]
    layer: int = 0
    depth: int = 1
    baseline: Tensor | None = None
    source: Source = None  # type: ignore[assignment]
    runs: int = 1
    certainty: Tensor | None = None

    def kept(self, kind: type[Kept]) -> Kept | None:
        """The step's own state, which is of this `kind`; or None if it must start afresh.

        That is in the first layer, and after any step that keeps another kind of state.
        """
        return self.admm if isinstance(self.admm, kind) else None

    @property
    def factors(self) -> Factors:
        """The signal and the kernel."""
        return Factors(self.signal, self.kernel)

    @property
    def progress(self) -> float:
        """How far through the network this layer is: 0 in the first, and 1 in the last."""
        return min(self.layer / max(self.depth - 1, 1), 1.0)

    @property
    def fourier(self) -> Fourier:
        """FFTs on the signal's grid."""
        return Fourier.around(self.signal, self.form.geometry)

    def fit(self) -> Tensor:
        """x ∗ h, in the shape of `data.y`."""
        (signal, kernels), fourier = self.as_bank(), self.fourier
        filters = bank.Bank.of(kernels, fourier)
        return fourier.to_data(filters.blur(fourier.forward(signal))).flatten(1, 2)

    def residual(self) -> Tensor:
        """`data.y` less x ∗ h, and zero where y was not observed."""
        return self.data.seen * (self.data.y - self.fit())

    def with_residual(self, residual: Tensor) -> tuple["Iterate", Tensor]:
        """Move the residual's mean into `baseline`, and take the noise to be what is left.

        Returns the new iterate and the new residual. The noise never falls below a given level.
        """
        observed, axes = self.data.seen, self.form.geometry.axes
        count = observed.sum(axes, keepdim=True).clamp_min(1)
        offset = residual.sum(axes, keepdim=True) / count
        residual = residual.addcmul(observed, -offset)
        variance = residual.flatten(1).square().sum(1) / count.flatten(1).sum(1)
        noise = variance.clamp_min(1e-12).sqrt().maximum(self.data.inverse_data_weight)
        return self.with_offset(offset)._replace(noise=noise), residual

    def with_offset(self, offset: Tensor) -> "Iterate":
        """Move each channel's constant `offset` from `data.y` into `baseline`."""
        baseline = offset if self.baseline is None else self.baseline + offset
        data = self.data._replace(y=self.data.y.addcmul(self.data.seen, offset, value=-1))
        return self._replace(data=data, baseline=baseline)

    def shrunk(self, values: Tensor, threshold: Tensor) -> Tensor:
        """The values after this layer's shrinkage, at a threshold that broadcasts against them."""
        if self.shrink is proximal.no_shrinkage:
            return values
        return values * self.shrink(values.square(), threshold)

    def as_bank(self) -> Factors:
        """The signal as `(B, C, K, *grid)`, and the kernels as `(B, K, S, *kernel_size)`."""
        if self.kernel.ndim == self.form.geometry.ndim + 1:
            return Factors(self.signal[:, :, None], self.kernel[:, None, None])
        return Factors(self.signal[:, None], self.kernel)

    def by_sensor(self, data: Tensor) -> Tensor:
        """Reshape values that are shaped as `data.y` to `(B, C, S, *space)`."""
        one_kernel = self.kernel.ndim == self.form.geometry.ndim + 1
        return data.unsqueeze(2 if one_kernel else 1)

    def with_bank(self, signal: Tensor, kernels: Tensor) -> "Iterate":
        """The iterate with factors that are shaped as `as_bank` gives them."""
        one_kernel = self.kernel.ndim == self.form.geometry.ndim + 1
        kernel = kernels[:, 0, 0] if one_kernel else kernels
        return self._replace(signal=signal.flatten(1, 2), kernel=kernel)

    def rescaled(self) -> "Iterate":
        """The same fit, with a kernel that sums to one if it is non-negative, or has unit norm."""
        return self.with_bank(*bank.normalized(*self.as_bank(), self.form.nonnegative_kernel))

    def projected(self, kernel: Tensor) -> "Iterate":
        """The nearest lifted matrix that has this kernel. A multiple of it keeps its fit."""
        (signal, own), given = self.as_bank(), self._replace(kernel=kernel).as_bank().kernel
        fraction = (own * given).flatten(2).sum(2) / given.flatten(2).square().sum(2)
        fraction = fraction.view(-1, 1, fraction.shape[1], *[1] * self.form.geometry.ndim)
        return self.with_bank(signal * fraction, given)

    def damped(self, fraction: float) -> "Iterate":
        """The same values, through which only this `fraction` of the gradient goes back."""
        names = "signal", "kernel", "scale", "admm"
        fields: Any = {name: _damped(getattr(self, name), fraction) for name in names}
        return self._replace(**fields, data=self.data._replace(y=_damped(self.data.y, fraction)))

    def selected(self, rows: Tensor) -> "Iterate":
        """One run of each sample: these `rows` of the batch. What the parts kept is dropped."""
        names = "signal", "kernel", "noise", "scale", "threshold", "baseline", "certainty"
        parts = {name: getattr(self, name) for name in names}
        fields: Any = {name: part[rows] for name, part in parts.items() if part is not None}
        data = Observation(*[part[rows] for part in self.data])
        return self._replace(**fields, data=data, admm=None, memory=None, runs=1)


def _damped(part: Any, fraction: float) -> Any:
    if isinstance(part, Tensor):
        return part.detach().lerp(part, fraction) if part.requires_grad else part
    return part._make(_damped(each, fraction) for each in part) if hasattr(part, "_make") else part
