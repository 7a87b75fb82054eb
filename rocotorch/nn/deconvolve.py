"""`Deconvolve`: the whole solver as a layer."""

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rocotorch.applications import table
from rocotorch.common import checks
from rocotorch.common.arrays import as_tensor
from rocotorch.common.choices import ROUTE_NAMES
from rocotorch.core.operators import crop
from rocotorch.core.proximal import Factors, nonzero, rescaled
from rocotorch.nn import ops
from rocotorch.pictures.edges.finish import Blurs
from rocotorch.results.result import Result
from rocotorch.results.status import Status
from rocotorch.solver.options import resolve
from rocotorch.unrolled import inputs
from rocotorch.unrolled.blocks import full_precision
from rocotorch.unrolled.scalings import safe_unit

_PRESET: Any = type("Preset", (), {"__repr__": lambda self: "<the preset's>"})()


class _Answer(NamedTuple):
    signal: Tensor
    kernel: Tensor
    reconstruction: Tensor
    baseline: Tensor
    fitted: Tensor  # true at the samples that the fit used
    outliers: Tensor
    noise: Tensor
    iterations: Tensor
    converged: Tensor
    status: Tensor  # as numbers
    route: Tensor  # likewise


class Deconvolve(nn.Module):
    """`deconvolve` as a layer: the same answer from the same code, with a gradient.

    Under the sparse prior, the gradient is the derivative at the answer with its support held,
    the kernel's dependence on y included. Under the edge prior (`preset="photo"`), the kernel and
    a night scene's lights are found without a gradient, and the restoration runs in PyTorch on the
    input's device. `preset="text"` holds its kernel and its method in the same way. Searches run
    on the CPU. The channels of a sample share a kernel, and NaN marks a missing sample.

    Args:
        kernel_size: Taps per axis. It may be left out if a kernel is given.
        preset: `"spikes"`, `"calcium"`, `"points"`, `"photo"` or `"text"`.
        kernel: A known kernel for every sample. An `nn.Parameter` is trained with the model.
        initial_kernel: A guess at the kernel, to try first.
        sensor_axis: 1, if the input's channels are sensors, which share x and have their own h.

    The other arguments are the options of `deconvolve`. Those left out take the preset's value,
    or else their default there.

    Shape:
        `(B, C, *space)` in and out. With `n_kernels` or `sensor_axis`, `(B, S, *space)` in and
        `(B, K, *space)` out.

    Example:
        >>> blurred = torch.rand(2, 3, 48, 48, requires_grad=True)
        >>> Deconvolve((5, 5), preset="photo")(blurred).sum().backward()
        >>> blurred.grad.shape
        torch.Size([2, 3, 48, 48])
    """

    kernel: Tensor | None
    initial_kernel: Tensor | None

    def __init__(
        self,
        kernel_size: checks.Size | None = None,
        *,
        preset: str | None = None,
        kernel: Any = None,
        initial_kernel: Any = None,
        method: str = _PRESET,
        boundary: str = _PRESET,
        origin: str = _PRESET,
        nonnegative: bool = _PRESET,
        nonnegative_kernel: bool = _PRESET,
        noise: float | str = _PRESET,
        baseline: str | None = _PRESET,
        prior: str = _PRESET,
        kernel_prior: str = _PRESET,
        rho: float | None = _PRESET,
        max_iter: int | None = _PRESET,
        tol: float = _PRESET,
        starts: int | None = _PRESET,
        seed: int = _PRESET,
        n_kernels: int | str | None = _PRESET,
        sensor_axis: int | None = None,
    ) -> None:
        arguments = list(locals().items())
        super().__init__()
        not_options = (
            "self",
            "__class__",
            "kernel_size",
            "preset",
            "kernel",
            "initial_kernel",
            "sensor_axis",
        )
        given = {
            k: checks.plain(v) for k, v in arguments if k not in not_options and v is not _PRESET
        }
        self.options = resolve(
            kernel_size,
            kernel,
            initial_kernel,
            table.solver_options(preset, given),
            sensor_axis is not None,
        )
        if sensor_axis not in (None, 1, -1 - self.options.geometry.ndim):
            raise ValueError("a layer takes (batch, sensors, *space), so sensor_axis must be 1")
        self._restore: Any = None
        if self.options.prior != "sparse":
            self._restore = table.picture_route(self.options.prior).restore
        self.options_text = json.dumps(dataclasses.asdict(self.options))
        self.config = {"kernel_size": self.options.kernel_size, "preset": preset, **given}
        self.config |= {} if sensor_axis is None else {"sensor_axis": sensor_axis}
        for name, value in (("kernel", kernel), ("initial_kernel", initial_kernel)):
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(
                    name, None if value is None else as_tensor(value, name).clone()
                )

    def forward(self, y: Tensor, kernel: Tensor | None = None) -> Tensor:
        """Deconvolve `(B, C, *space)` data, and return the signal in the same shape.

        A known `kernel`, `kernel_size` or `(B, *kernel_size)` in shape, gets a gradient too.
        """
        return self._answer(y, kernel).signal.to(_output_type(y))

    def solve(self, y: Tensor, kernel: Tensor | None = None) -> Result[Tensor]:
        """Like `forward`, but return a `Result` with the kernel and the status. It never warns."""
        answer = self._answer(y, kernel)
        status = _statuses(answer.status)
        converged, fitted = answer.converged.bool(), answer.fitted & ~y.isnan()
        if self.options.prior == "edges" and self.options.tol > 0:
            status[~converged.cpu().numpy()] = Status.NOT_CONVERGED
        data = y.to(answer.signal.dtype).where(fitted, 0)
        parts = torch.stack([data, fitted * (data - answer.reconstruction)])
        size, error = (parts / safe_unit(data)).flatten(2).norm(dim=2)
        floats = *answer[:4], answer.noise, error / nonzero(size)
        return Result(
            *(part.to(_output_type(y)) for part in floats),  # type: ignore[arg-type]
            iterations=answer.iterations.long(),  # type: ignore[misc]
            converged=converged,
            reliable=torch.tensor([each.reliable for each in status], device=y.device),
            status=status,
            route=np.array([ROUTE_NAMES[i] for i in answer.route.int().tolist()], object),
            outliers=answer.outliers,
            channel_axis=None if self.options.has_sensors else 1,
            sensor_axis=1 if self.options.has_sensors else None,
            n_kernels=None if self.options.n_kernels is None else answer.signal.shape[1],
            misfit=(y - answer.reconstruction).where(fitted, torch.nan)
            if self.options.prior == "sparse"
            else None,
            geometry=self.options.geometry,
            known_kernel=kernel is not None or self.kernel is not None,
        )

    def _given(
        self, y: Tensor, kernel: Tensor | None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The checked data, with each sample's known kernel or initial one."""
        inputs.check(y, self.options.kernel_size)
        if self.options.n_kernels and not self.options.has_sensors and y.shape[1] > 1:
            raise ValueError(
                "n_kernels takes one channel; if the channels are sensors, set sensor_axis=1, and "
                "otherwise move them into the batch"
            )
        y = y if y.is_floating_point() else y.float()
        known = self._each(self.kernel if kernel is None else kernel, "kernel", y)
        initial = self._each(self.initial_kernel if known is None else None, "initial_kernel", y)
        return y, known, initial

    def _answer(self, y: Tensor, kernel: Tensor | None) -> _Answer:
        y, known, initial = self._given(y, kernel)
        with full_precision(y):
            # The text route chooses its restoration by the data, which a graph cannot hold.
            is_opaque = self.options.prior == "ink" and torch.compiler.is_exporting()
            if self.options.prior == "sparse" or is_opaque:
                return self._by_solver(y, known, initial)
            return self._by_restoration(y, known, initial)

    def _each(self, kernel: Any, name: str, y: Tensor) -> Tensor | None:
        """One kernel for each sample."""
        if kernel is None:
            return None
        kernel, sizes = as_tensor(kernel, name), self.options.public_shape(y.shape[1])
        self.options.check_takes_kernel()
        leading = tuple(kernel.shape[: -len(sizes)])
        fits = leading in ((), (1,), (1, 1), (y.shape[0],), (y.shape[0], 1))
        if tuple(kernel.shape[-len(sizes) :]) != sizes or not fits:
            raise ValueError(
                f"{name} has shape {tuple(kernel.shape)}; it must be kernel_size {sizes}, or "
                "that after the batch's axis"
            )
        if self.options.prior != "sparse" and self.options.nonnegative_kernel:
            kernel = kernel / nonzero(kernel.sum(self.options.geometry.axes, keepdim=True))
        kernel = kernel.to(y.device, inputs.working_type(y))
        return kernel.reshape(-1, *sizes).expand(y.shape[0], *sizes)

    def _by_solver(self, y: Tensor, known: Tensor | None, initial: Tensor | None) -> _Answer:
        solve = ops.solve if torch.compiler.is_compiling() else ops.Solve.apply
        signal, kernel, fit, baseline, weight, outliers, summary = solve(
            y, known, initial, self.options_text
        )
        signal = crop(signal, self.options.geometry).contiguous()
        kernel = kernel.view(y.shape[0], *self.options.public_shape(y.shape[1]))
        if self.options.n_kernels == "auto":  # as many as the richest sample has
            count = int(kernel.flatten(2).any(2).sum(1).max())
            signal, kernel = signal[:, :count], kernel[:, :count]
        return _Answer(signal, kernel, fit, baseline, weight > 0, outliers, *summary.unbind(1)[:5])

    def _by_restoration(self, y: Tensor, known: Tensor | None, initial: Tensor | None) -> _Answer:
        options, data = self.options, y.to(inputs.working_type(y))
        detached = [None if part is None else part.detach() for part in (y, known, initial)]
        if options.prior == "edges" and options.geometry.ndim == 1:
            # Steps may be found exactly. That answer then takes the restoration's gradient.
            solved = self._by_solver(*detached)  # type: ignore[arg-type]
            kernel, ones = solved.kernel if known is None else known, torch.ones_like(solved.noise)
            roles = torch.zeros_like(y, dtype=torch.uint8)
            blurs = Blurs(kernel, ones if known is None else None, roles, ones, 0 * ones)
            signal = self._restore(data, blurs, options, None, ops.night_lights).signal
            return solved._replace(signal=solved.signal + (signal - signal.detach()), kernel=kernel)
        kernel, trust, roles, status, zoom, method = ops.blur(*detached, self.options_text)
        kernel, trust = (kernel, trust) if known is None else (known, None)
        found = self._restore(
            data, Blurs(kernel, trust, roles, zoom, method), options, None, ops.night_lights
        )
        signal = found.signal
        if known is None and not options.nonnegative_kernel:
            signal, kernel = rescaled(Factors(signal, kernel), sum_to_one=False)
        route = torch.where(
            found.night, ROUTE_NAMES.index("streaks"), ROUTE_NAMES.index(options.prior)
        )
        return _Answer(
            *(signal, kernel, found.fit, found.baseline.expand_as(found.fit), found.fitted),
            *(found.outliers, found.noise, found.iterations, found.converged, status, route),
        )

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in self.config.items() if v is not None)


def _statuses(numbers: Tensor) -> np.ndarray:
    return np.array([list(Status)[number] for number in numbers.int().tolist()])


def _output_type(y: Tensor) -> torch.dtype:
    return y.dtype if y.is_floating_point() else torch.float32
