"""`method="paper"`: the printed iteration, one run from Z = 0."""

import math

import numpy as np
import torch
from torch import Tensor

from rocotorch.common.choices import PAPER_RHO
from rocotorch.core import iteration
from rocotorch.core.convolution import blur
from rocotorch.core.iteration import Formulation, Observation
from rocotorch.core.proximal import Factors
from rocotorch.cpu import fused
from rocotorch.cpu.layout import layout_for
from rocotorch.solver.kernels import impulse
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task
from rocotorch.solver.workers import WorkerPool

ITERATIONS = 1000  # the paper's
_WORK_PER_CALL = 2**28  # lifted entries between reports of progress


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory of one run's two lifted matrices."""
    padded = math.prod(n + k - 1 for n, k in zip(shape[1:], options.kernel_size, strict=True))
    return 2 * 8 * shape[0] * padded * options.geometry.taps


def solve(task: Task) -> Solution:
    """Solve one `(C, *space)` problem, fused on the CPU and in PyTorch on any other device."""
    y, options, pool = torch.from_numpy(task.y).to(task.device), task.options, task.pool
    # Dividing y and the threshold by one power of two changes nothing but the chance of overflow.
    scale = 2.0 ** math.frexp(float(y.nan_to_num().abs().max()))[1]
    y = y / scale
    noise = 0.0 if options.noise == "auto" else options.noise
    settings = fused.Settings(
        threshold=min(max(1 / (options.rho or PAPER_RHO) / scale, 1e-18), 1e18),
        inverse_data_weight=noise / scale,
        nonnegative=bool(options.nonnegative),
        nonnegative_kernel=bool(options.nonnegative_kernel),
    )
    rounding = 8 * torch.finfo(y.dtype).eps * float(y.nan_to_num().norm())
    tol = options.tol and max(options.tol / scale, rounding)
    run = run_fused if y.device.type == "cpu" else run_torch
    (signal, kernel), iterations, converged = run(y, options, settings, float(tol), pool)
    fit = blur(signal, kernel, options.geometry)
    return Solution(
        signal=scale * signal.cpu().numpy(),
        kernel=kernel.cpu().numpy(),
        reconstruction=scale * fit.cpu().numpy(),
        baseline=np.zeros(y.shape),
        noise=noise,
        iterations=iterations,
        converged=converged,
    )


def run_fused(
    y: Tensor, options: Options, settings: fused.Settings, tol: float, pool: WorkerPool
) -> tuple[Factors, int, bool]:
    """Run the compiled iteration. Returns the factors, the iterations, and whether it converged."""
    layout = layout_for(options.geometry, tuple(y.shape))
    flat = layout.flatten(y.numpy())
    state = fused.start(flat, impulse(options.geometry).ravel())
    most, done, converged = options.max_iter or ITERATIONS, 0, False
    per_call = fused.CHECK_EVERY * math.ceil(
        _WORK_PER_CALL / fused.CHECK_EVERY / state.rank_side.size
    )
    while done < most and not converged:
        ran, converged = fused.iterate(
            state, flat, settings, min(per_call, most - done), 0, tol, pool.stop, True
        )
        done += ran
        pool.check()
        pool.advance(ran / most)
    fused.finish(state, flat, settings)
    kernel = torch.from_numpy(state.kernel).reshape(options.kernel_size)
    return Factors(torch.from_numpy(layout.signal(state.signal)), kernel), done, converged


def run_torch(
    y: Tensor, options: Options, settings: fused.Settings, tol: float, pool: WorkerPool
) -> tuple[Factors, int, bool]:
    """Do the same as `run_fused` in PyTorch, on y's device."""
    geometry = options.geometry
    form = Formulation(geometry, settings.nonnegative, settings.nonnegative_kernel, True)
    observed = (~y.isnan()).to(y.dtype)
    data = Observation(
        y.nan_to_num()[None], observed[None], y.new_full((1,), settings.inverse_data_weight)
    )
    threshold = y.new_full((1,), settings.threshold)
    signal = y.new_zeros(1, len(y), *geometry.grid(y.shape[1:]))
    zero = Factors(signal, y.new_tensor(impulse(geometry))[None])
    state = iteration.start(zero, data, threshold, geometry)
    most, done, converged = options.max_iter or ITERATIONS, 0, False
    while done < most and not converged:
        before, state, done = state, iteration.step(state, data, form), done + 1
        if done % fused.CHECK_EVERY == 0:
            converged = bool(
                (iteration.primal(state, geometry) - iteration.primal(before, geometry)).norm()
                < tol
            )
        pool.check()
        pool.advance(1 / most)
    signal, kernel = iteration.factors_of_primal(state, form)
    return Factors(signal[0], kernel[0]), done, converged
