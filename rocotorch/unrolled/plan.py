"""`Plan`: how a network begins from y, and how it ends in an answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core import bank, lifted, window
from rocotorch.core.iteration import Formulation
from rocotorch.core.operators import crop, extend
from rocotorch.core.proximal import Factors, nonzero, per_sample
from rocotorch.results.result import Result
from rocotorch.unrolled import inputs, tiles
from rocotorch.unrolled.blocks import checked, full_precision, in_own_type
from rocotorch.unrolled.domains import Values
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.scalings import Scaling, safe_unit
from rocotorch.unrolled.selection import Selection
from rocotorch.unrolled.starts import Start

# Of ‖y‖: a smaller change in the fit is lost in single precision's sums.
_CONVERGED_FIT_CHANGE = 1e-4


@dataclass(frozen=True)
class Plan:
    """All of a network but its layers. `assembly.plan` chooses the parts."""

    form: Formulation
    scaling: Scaling
    domain: Values
    first: Start
    selection: Selection
    n_kernels: int | None = None
    tiled: bool = False  # whether large input is solved in tiles
    # A faster way through all the layers. It maps them, the first iterate and a count to that many
    # last iterates, or to None if it cannot run them.
    fused: Callable[[Sequence[Any], Iterate, int], list[Iterate] | None] | None = None

    def needs_tiles(self, y: Any) -> bool:
        """Whether this input is solved in tiles. `start` refuses what is not a batch of frames."""
        return self.tiled and isinstance(y, Tensor) and y.ndim == 4 and tiles.are_needed(y)

    def start(
        self,
        y: Tensor,
        depth: int,
        kernel: Any = None,
        initial_kernel: Any = None,
        initializer: nn.Module | None = None,
    ) -> Iterate:
        """The first of `depth` layers' `Iterate`. A given kernel takes the initializer's place."""
        geometry = self.form.geometry
        inputs.check(y, geometry.kernel_size)
        if geometry.circular:
            checks.kernel_fits(geometry.kernel_size, y.shape)
        with full_precision(y):
            source = self.scaling(y)
            data = self.domain.enter(source.data, geometry)
        guess = self._first_kernel(data.y, kernel, initial_kernel, initializer)
        blank = Iterate(
            extend(data.y, geometry, mode="replicate"),
            window.impulse(geometry, data.y),
            data,
            source.noise,
            self.scaling.height(data.y, source),
            form=self.form if kernel is None else replace(self.form, held_kernel=True),
        )
        with full_precision(data.y):
            state = self.first(blank, None if guess is None else guess / safe_unit(guess))
        dense = self.form.exact_projection
        return state._replace(
            storage=lifted.Dense if dense else lifted.cheaper(state.form.geometry, depth),
            threshold=state.scale,
            previous=state.factors,
            depth=depth,
            source=source._replace(
                kernel=None if kernel is None else guess, guessed=initial_kernel is not None
            ),
        )

    def given_kernels(self, y: Tensor, known: Any, initial: Any) -> list[Tensor | None]:
        """A user's known kernel and initial one, checked and with a batch axis; or None."""
        if known is not None and initial is not None:
            raise ValueError("kernel is known and initial_kernel is a guess; pass only one of them")
        shape = self._kernel_shape(y)
        return [
            None if given is None else inputs.kernels(given, name, shape, self.form, y)
            for name, given in (("kernel", known), ("initial_kernel", initial))
        ]

    def _kernel_shape(self, y: Tensor) -> tuple[int, ...]:
        bank_axes = () if self.n_kernels is None else (self.n_kernels, y.shape[1])
        return *bank_axes, *self.form.geometry.kernel_size

    def _first_kernel(
        self, y: Tensor, known: Any, initial: Any, initializer: nn.Module | None
    ) -> Tensor | None:
        for given in self.given_kernels(y, known, initial):
            if given is not None:
                return given
        if initializer is None:
            return None
        like = y.new_empty(y.shape[0], *self._kernel_shape(y))
        return checked("initializer", in_own_type(initializer, y), like)

    def finish(self, state: Iterate, blend: bool = False) -> Factors:
        """The signal and the kernel as users get them.

        With `blend`, as in evaluation mode, a poor answer is blended back toward the input.
        """
        with full_precision(state.signal):
            selected = self.selection.answer(state, self.form.geometry)
            answer, weight = (
                self.domain.leave(selected),
                self.selection.trust(selected) if blend else None,
            )
        return self._presented(answer, weight)

    def result(
        self, earlier: Iterate, last: Iterate, blend: bool, checked: bool = True
    ) -> Result[Tensor]:
        """The whole result, from the iterates before and after the last layer."""
        source, geometry = last.source, self.form.geometry
        y, observed, _ = source.data
        with full_precision(y):
            before, selected = (self.selection.answer(state, geometry) for state in (earlier, last))
            answer = self.domain.leave(selected)
            status = (self.selection if checked else Selection()).status(selected)
            fit, weight = answer.fit(), self.selection.trust(selected) if blend else None
            change = fit - self.domain.leave(before).fit()
        offset = 0 if answer.baseline is None else answer.baseline
        scale, level = source.unit * source.illumination, source.level
        parts = torch.stack(
            [y + observed * level / nonzero(scale), observed * (y - fit - offset), change]
        )
        size, error, change = parts.flatten(2).norm(dim=2)
        signal, kernel = self._presented(answer, weight)
        baseline = level + scale * offset
        if self.scaling.signal_holds_level:
            baseline = baseline - level * per_sample(kernel.flatten(1).sum(1), signal)
        several = self.n_kernels is not None
        return Result(
            signal=signal,
            kernel=kernel,
            reconstruction=source.output(level + scale * (fit + offset)),
            baseline=baseline.to(source.dtype).expand(y.shape),
            noise=(self.selection.noise(answer) * source.unit.flatten().abs()).to(source.dtype),
            residual=(error / nonzero(size)).to(source.dtype),
            iterations=torch.full_like(size, last.layer, dtype=torch.int64),
            converged=change <= _CONVERGED_FIT_CHANGE * size,
            reliable=torch.tensor([each.reliable for each in status], device=y.device),
            status=status,
            route=np.full(y.shape[0], "layers", object),
            outliers=torch.zeros_like(y, dtype=torch.bool) | (source.passthrough or [False])[0],
            channel_axis=None if several else 1,
            sensor_axis=1 if several else None,
            n_kernels=self.n_kernels,
            misfit=(scale * (y - fit - offset)).where(observed > 0, torch.nan).to(source.dtype)
            if self.selection.lists_events
            else None,
            geometry=geometry,
            known_kernel=source.kernel is not None,
        )

    def _presented(self, answer: Iterate, weight: Tensor | None) -> Factors:
        """In y's shape, units and type, under the conventions for scale, sign and order."""
        form, source = self.form, answer.source
        if source.kernel is None:
            sign = None if form.nonnegative or form.nonnegative_kernel else self.selection.sign
            factors = bank.conventional(*answer.as_bank(), sign, form.nonnegative_kernel)
            answer = answer.with_bank(*factors)
        else:  # it comes back as it was given, except that an optical blur sums to one
            unit = safe_unit(source.kernel)
            answer = answer.projected(source.kernel / unit)
            signal = answer.signal / per_sample(unit, answer.signal)
            answer = answer._replace(signal=signal, kernel=source.kernel)
            answer = answer.rescaled() if form.nonnegative_kernel else answer
        signal = crop(answer.signal, form.geometry)
        if weight is not None:
            signal = signal + source.data.seen * (source.data.y - signal) * (1 - weight)
        signal = source.unit * source.illumination * signal
        signal = signal + source.level if self.scaling.signal_holds_level else signal
        return Factors(source.output(signal), answer.kernel.to(source.dtype))
