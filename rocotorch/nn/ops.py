"""The solver's searches as PyTorch operators, so that compilation and export see one step each.

Options travel as JSON, since an operator takes only plain arguments. On a compiled graph's first
run, PyTorch ignores a lazy `conj` inside an operator, so the code here uses `conj_physical`.
The solver is imported when an operator first runs, since the other layers need no Numba.
"""

import functools
import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rocotorch.applications import table
from rocotorch.common import vmap
from rocotorch.common.choices import ROUTE_NAMES
from rocotorch.pictures.edges import lights
from rocotorch.pictures.edges.finish import Blur
from rocotorch.solver.batch import Batch
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.workers import WorkerPool
from rocotorch.unrolled.inputs import working_type

Solved = tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]
SUMMARY = ("noise", "iterations", "converged", "status", "route", "ridge", "held_kernel")


def _options(text: str) -> Options:
    given = json.loads(text)
    return Options(**given | {"kernel_size": tuple(given["kernel_size"])})


@torch.library.custom_op("rocotorch::solve", mutates_args=())
def solve(y: Tensor, kernel: Tensor | None, initial: Tensor | None, options: str) -> Solved:
    """Run the sparse solver on a batch.

    Returns the signal on its whole grid, the kernel, the fit, the baseline, each sample's weight,
    the outliers, and the fields of `SUMMARY` as `(B, 7)`.
    """
    from rocotorch.applications.dispatch import solve_batch

    settings = _options(options)
    batch = Batch(y, settings.geometry, 1, known=kernel is not None)
    answers = solve_batch(batch, settings, kernel, initial)
    weight = np.stack([np.broadcast_to(1 if w is None else w, y.shape[1:]) for w in answers.weight])
    answers = answers._replace(
        status=np.array([status.value for status in answers.status]),
        route=np.array([ROUTE_NAMES.index(route) for route in answers.route]),
    )
    summary = np.stack([getattr(answers, name) for name in SUMMARY], 1)
    parts = [batch.y.new_tensor(part).contiguous() for part in (*answers[:4], weight, summary)]
    return *parts[:5], torch.tensor(answers.outliers, device=y.device), parts[5]  # type: ignore[return-value]


@solve.register_fake
def _(y: Tensor, kernel: Tensor | None, initial: Tensor | None, options: str) -> Any:
    count, (signal, taps) = y.shape[0], _options(options).shapes(y.shape[1:])
    shapes = (count, *signal), (count, *taps), *[y.shape] * 3
    parts = [
        y.new_empty(shape, dtype=working_type(y)) for shape in (*shapes, (count, len(SUMMARY)))
    ]
    return *parts[:5], y.new_empty(y.shape, dtype=torch.bool), parts[5]


@torch.library.custom_op(
    "rocotorch::solve_backward",
    mutates_args=(),
    # PyTorch 2.6 cannot read lists from the annotations.
    schema="(Tensor y, Tensor[] solved, Tensor[] cotangents, bool known, str options)"
    " -> (Tensor, Tensor)",
)
def _solve_backward(
    y: Tensor, solved: list[Tensor], cotangents: list[Tensor], known: bool, options: str
) -> tuple[Tensor, Tensor]:
    from rocotorch.applications.events.sparse import least_squares

    settings = _options(options)
    if settings.prior == "ink":
        raise RuntimeError("an exported Deconvolve(preset='text') has no gradient; use the module")
    if settings.method != "roco":
        raise RuntimeError(
            f"Deconvolve(method={settings.method!r}) has no gradient; use the default method, "
            "or the ROCO layer"
        )
    data, *arrays = (part.detach().cpu().double().numpy() for part in (y, *solved, *cotangents))

    def backward(i: int) -> tuple[np.ndarray, np.ndarray]:
        signal, kernel, fit, baseline, weight, summary, *pulls = (part[i] for part in arrays)
        *_, ridge, held = summary
        solution = Solution(signal, kernel, fit, baseline, 0, 0, True, weight=weight, ridge=ridge)
        return least_squares.backward(
            data[i], solution._replace(held_kernel=known or held), settings, pulls
        )

    by_data, by_kernel = zip(*map(backward, range(len(y))), strict=True)
    first, second = (
        solved[0].new_tensor(np.stack(part)).contiguous() for part in (by_data, by_kernel)
    )
    return first, second


@_solve_backward.register_fake
def _(y: Tensor, solved: list[Tensor], cotangents: list[Tensor], known: bool, options: str) -> Any:
    return solved[0].new_empty(y.shape), solved[0].new_empty(solved[1].shape)


class Solve(torch.autograd.Function):
    """`solve` with its gradient. It has no forward mode, so `jvp` raises.

    An operator's own autograd rule would give `jvp` zeros, and fails under `torch.func`.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(y: Tensor, kernel: Tensor | None, initial: Tensor | None, options: str) -> Solved:
        return solve(y, kernel, initial, options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Solved) -> None:
        y, kernel, _, ctx.options = inputs
        ctx.known, ctx.shape = kernel is not None, None if kernel is None else kernel.shape
        ctx.save_for_backward(y, *output[:5], output[6])
        ctx.mark_non_differentiable(*output[4:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        y, *solved = ctx.saved_tensors
        by_data, by_kernel = _Gradient.apply(ctx.known, ctx.options, y, *solved, *cotangents[:4])
        return by_data.to(y.dtype), by_kernel.view(ctx.shape) if ctx.known else None, None, None


class _Gradient(torch.autograd.Function):
    """`_solve_backward`, which cannot be differentiated again."""

    generate_vmap_rule = True

    @staticmethod
    def forward(known: bool, options: str, y: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        return _solve_backward(y, list(rest[:6]), list(rest[6:]), known, options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """Nothing is kept."""

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError("Deconvolve has no second derivative; use ROCO or UnrolledROCO")


solve.register_autograd(Solve.backward, setup_context=Solve.setup_context)  # for exported programs


@torch.library.custom_op("rocotorch::blur", mutates_args=())
def blur(
    y: Tensor, kernel: Tensor | None, initial: Tensor | None, options: str
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Find each picture's `Blur`, and return its fields as tensors. The status is its number."""
    settings = _options(options)
    batch = Batch(y, settings.geometry, 1, known=kernel is not None)
    known = batch.kernels(kernel, "kernel", settings)
    guesses = batch.kernels(initial, "initial_kernel", settings)
    found: dict[int, Blur] = {}

    def find(i: int, pool: WorkerPool) -> None:
        found[i] = table.picture_route(settings.prior).find_blur(  # type: ignore[misc]
            Task(batch.host[i], batch.precision, settings, pool, known[i], guesses[i])
        )

    WorkerPool(torch.get_num_threads(), uses_torch=True).solve_all(find, range(len(y)))
    kernels, trusts, roles, statuses, zooms, methods = zip(
        *[found[i] for i in range(len(y))], strict=True
    )
    return (
        batch.y.new_tensor(np.stack(kernels)).contiguous(),
        batch.y.new_tensor(trusts),
        torch.tensor(np.stack(roles), device=y.device).contiguous(),
        torch.tensor([status.value for status in statuses], device=y.device),
        batch.y.new_tensor(zooms),
        batch.y.new_tensor(methods),
    )


@blur.register_fake
def _(y: Tensor, kernel: Tensor | None, initial: Tensor | None, options: str) -> Any:
    count, dtype = y.shape[0], working_type(y)
    return (
        y.new_empty((count, *_options(options).kernel_size), dtype=dtype),
        y.new_empty((count,), dtype=dtype),
        y.new_empty(y.shape, dtype=torch.uint8),
        y.new_empty((count,), dtype=torch.int64),
        y.new_empty((count,), dtype=dtype),
        y.new_empty((count,), dtype=dtype),
    )


@torch.library.custom_op("rocotorch::lights", mutates_args=())
def night_lights(
    y: Tensor, lit: Tensor, signal: Tensor, fit: Tensor, kernel: Tensor, origin: str
) -> tuple[Tensor, Tensor]:
    """What the lights of each night scene add to its signal and its fit."""
    return lights.restore_batch(y, lit, signal, fit, kernel, origin)


@night_lights.register_fake
def _(y: Tensor, lit: Tensor, signal: Tensor, fit: Tensor, kernel: Tensor, origin: str) -> Any:
    return y.new_empty(y.shape), y.new_empty(y.shape)


for _operator in (solve, _solve_backward, blur, night_lights):
    _operator.register_vmap(functools.partial(vmap.batched, _operator))
