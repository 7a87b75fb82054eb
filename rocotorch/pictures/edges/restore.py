"""Deblurring a picture by a given kernel, in PyTorch: differentiable, batched, on any device.

It is ADMM for sparse first and second differences, in which unobserved samples are unknowns.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.core import regions
from rocotorch.core.edges import difference, gradients_adjoint, gradients_of
from rocotorch.core.fourier import power
from rocotorch.core.operators import Geometry, last_axes
from rocotorch.core.proximal import per_sample
from rocotorch.noise.level import excess_of_grain, of_pictures
from rocotorch.pictures import blending
from rocotorch.pictures.edges.grid import PaddedData
from rocotorch.pictures.edges.statistics import level_and_contrast
from rocotorch.solver.options import Options
from rocotorch.solver.workers import WorkerPool

# What each sample is to the restoration.
FITTED, CLIPPED, MARGIN, RIM, OUTLIER, LIGHT = range(6)
# Heights are in units of the picture's contrast.
_CURVATURE_WEIGHT = 0.4  # the second differences' weight; they keep shading from turning into steps
# A fraction of the shrinkage; it sets the speed of convergence, and not the answer.
_SHRINKAGE_THRESHOLD = 0.05
_LOG_PENALTY_KNEE = 0.15  # an edge this high is shrunk half as much, as under a log penalty
_OVER_RELAXATION = 1.7  # over-relaxed, ADMM needs about half the iterations
_ADMM_ITERATIONS = 12  # on photographs, 100 add under 0.1 dB
# Times noise¹·⁴; the best for a right kernel is lower, and for a rough one higher.
_PRIOR_WEIGHT = 0.7
_TILE_SAMPLES = 2**16  # samples; the working set of such a tile stays in the processor's cache
_LEAST_PRIOR_WEIGHT = 3.3e-4  # the weight that a noise-free photograph still needs
_NIGHT_ERROR = 8e-3  # a streak is a rough kernel, and cameras smear the noise of dark pictures
_CONVERGED_CHANGE = 5e-3  # under a grey level or two of change in the last iteration, on average


class Restoration(NamedTuple):
    """Deblurred pictures, with their fit to the data."""

    signal: Tensor  # (B, C, *space)
    fit: Tensor  # the same shape
    noise: Tensor  # (B,)
    converged: Tensor  # (B,)


def may_hold(mask: Tensor) -> bool:
    """Whether `mask` is true anywhere. Where it cannot be read cheaply, the answer is yes."""
    try:
        return not _can_look(mask) or bool(mask.any())
    except RuntimeError:  # under vmap
        return True


def _can_look(values: Tensor) -> bool:
    """Reading a value would break a compiled graph, or make a GPU wait."""
    return values.is_cpu and not torch.compiler.is_compiling()


def iterations(options: Options) -> int:
    """How many ADMM iterations to run. In 1D, steps are far apart and need many more."""
    return options.max_iter or _ADMM_ITERATIONS * (1 if options.geometry.ndim > 1 else 25)


def restore(
    y: Tensor,
    kernel: Tensor,
    options: Options,
    trust: Tensor | None,
    clipped: Tensor,
    night: Tensor,
    pool: WorkerPool | None,
) -> Restoration:
    """Deblur `(B, C, *space)` data, with NaN where missing, by `(B, *kernel_size)` kernels.

    Estimated kernels come with a `trust` between 0 and 1. Their answer is that fraction of the way
    from the input. A `clipped` sample is only a lower bound. `night` scenes are smoothed more.
    """
    if _can_look(y) and len(y) > 1 and y.numel() > 2 * _TILE_SAMPLES:
        halves = slice(len(y) // 2), slice(len(y) // 2, None)  # until they fit the cache
        trusts = [trust if trust is None else trust[s] for s in halves]
        pair = [
            restore(y[s], kernel[s], options, fraction, clipped[s], night[s], pool)
            for s, fraction in zip(halves, trusts, strict=True)
        ]
        return Restoration(*map(torch.cat, zip(*pair, strict=True)))

    geometry, gain = options.geometry, per_sample(kernel.flatten(1).sum(1), y)
    level, contrast = level_and_contrast(y)
    noise = of_pictures(y, options.noise)
    if options.noise == "auto" and geometry.ndim == 2:
        noise = noise + excess_of_grain(y, noise)
    error = _LEAST_PRIOR_WEIGHT * (0.01 if options.noise == 0 else 1) + _NIGHT_ERROR * night.to(
        noise
    )
    weight = _PRIOR_WEIGHT * (noise / contrast.flatten() + 1e-12) ** 1.4 + error
    taps, check = kernel / gain[:, 0], pool.check if pool else None
    may_be_clipped, white = may_hold(clipped), y.new_tensor(torch.inf)
    if may_be_clipped:
        white = per_sample(torch.where(clipped, y, white).flatten(1).amin(1), y)

    def solve(part: Tensor, bounds: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor, Tensor]:
        scaled = ((part.nan_to_num() - level) / contrast).where(~part.isnan(), torch.nan)
        data = PaddedData(scaled, geometry, bounds if may_be_clipped else None)
        inside = last_axes(map(slice, part.shape[2:]))
        start = data.filled()
        x, before = sparse_gradient_fit(data, start, taps, weight, iterations(options), check)
        change = (x - before)[inside].detach().abs().flatten(1).mean(1)
        certainty = 1.0 if trust is None else per_sample(trust, x)
        if geometry.ndim > 1 and options.noise != 0:
            observed = data.seen if data.clipped is None else data.seen * (1 - data.clipped)
            residual = data.y - data.fourier.filter(x, data.fourier.response(taps))
            parts = observed * (x - start), observed * residual, observed
            relative_noise = noise / contrast.flatten()
            certainty = certainty * blending.weights(*parts, relative_noise)
        x = x.lerp(start, data.seen * (1 - certainty))
        if trust is not None and geometry.ndim > 1:
            kept = per_sample(blending.ringing_weight(start, x, data.seen), x)
            x = x.lerp(start, data.seen * (1 - kept))
        fit = data.fourier.filter(x, data.fourier.response(taps))
        x, fit = (level + contrast * values[inside] for values in (x, fit))
        return x.minimum(white) / gain, fit, change

    space = [operator.index(n) for n in y.shape[2:]]
    margins = [size + 8 for size in geometry.kernel_size]
    sides = [max(round(_TILE_SAMPLES ** (1 / geometry.ndim)), 10 * margin) for margin in margins]
    if math.prod(space) <= 2 * math.prod(sides):
        signal, fit, change = solve(y, clipped, geometry)
    else:
        cover = regions.tiles(space, sides, margins, geometry.circular)
        cropped = Geometry(geometry.kernel_size, "open", geometry.origin)

        def solve_tile(tile: regions.Tile) -> tuple[Tensor, Tensor, Tensor]:
            parts = [y, clipped]
            for axis, indices in zip(geometry.axes, tile.indices, strict=True):
                parts = [
                    p.index_select(axis, torch.as_tensor(indices, device=y.device)) for p in parts
                ]
            return solve(parts[0], parts[1], cropped)

        signal, fit, change = torch.empty_like(y), torch.empty_like(y), torch.zeros_like(noise)
        for tile, parts in zip(cover, (pool.map if pool else map)(solve_tile, cover), strict=True):
            signal[last_axes(tile.core)] = parts[0][last_axes(tile.inner)]
            fit[last_axes(tile.core)] = parts[1][last_axes(tile.inner)]
            change = change + parts[2] / len(cover)
            if pool:
                pool.advance(1 / len(cover))
    if trust is not None:
        change = change * trust
    return Restoration(
        signal.relu() if options.nonnegative else signal, fit, noise, change < _CONVERGED_CHANGE
    )


def sparse_gradient_fit(
    data: PaddedData,
    x: Tensor,
    kernel: Tensor,
    weight: Tensor,
    steps: int,
    check: Callable[[], None] | None,
) -> tuple[Tensor, Tensor]:
    """Minimise ½‖seen·(y − x ∗ h)‖² + weight·penalty(x), starting from `x`.

    Returns the last iterate and the one before it.
    """
    y, fourier, axes, roughness = data.y, data.fourier, data.axes, data.roughness
    blur = fourier.response(kernel)
    rho = per_sample(weight, y) / _SHRINKAGE_THRESHOLD
    data_rho = (20 * rho).clamp(0.003, 1)
    normal = (
        data_rho * power(blur)
        + rho * (roughness + (_CURVATURE_WEIGHT * roughness).square())
        + 1e-20
    )
    # The iterate carries the relaxation's factor, which saves a pass over every variable.
    from_data = blur.conj_physical() * (_OVER_RELAXATION * data_rho / normal)
    from_slopes = (_OVER_RELAXATION * rho / normal).to(blur.dtype)
    pull = data.seen / (1 + data_rho)
    weights = _second_differences(len(axes))
    # A clipped sample may pull the fit up, but never down.
    least = None if data.clipped is None else -1e6 * (1 - data.clipped)

    # Each split variable is held as v = z + u. Its proximal step gives z, and so u = v − z.
    # The next v is the relaxed iterate's value, plus what is `carried`: v − relaxation·z.
    spectrum, before = fourier.forward(x), x
    carried_fit = y.new_zeros(())
    carried: list[tuple[Tensor, Tensor]] = []
    for _ in range(steps):
        if check:
            check()
        fit = fourier.inverse(blur * spectrum) + carried_fit
        first = gradients_of(x, axes)
        second = [difference(first[i], axes[j], -1) for i, j in weights]
        for new, (old, fraction) in zip(first + second, carried, strict=False):
            new.addcmul_(old, fraction)

        move = (y - fit) * pull  # z − v
        move = move if least is None else move.maximum(least)
        carried_fit, carried = (fit * (1 - _OVER_RELAXATION)).sub_(move, alpha=_OVER_RELAXATION), []
        reflections = []  # times v, these are z − u
        for group, scales in ((first, [1.0] * len(axes)), (second, list(weights.values()))):
            factor = _shrink_factor(group, scales)
            carried += zip(group, itertools.repeat(1 - _OVER_RELAXATION * factor))
            reflections.append(2 * factor - 1)

        gradients = [v * reflections[0] for v in first]
        for v, ((i, j), scale) in zip(second, weights.items(), strict=True):
            gradients[i].add_(difference(v * reflections[1], axes[j]), alpha=scale)
        spectrum = from_data * fourier.forward(fit.add(move, alpha=2))
        spectrum.addcmul_(from_slopes, fourier.forward(gradients_adjoint(gradients, axes)))
        before, x = x, fourier.inverse(spectrum)
    return x / _OVER_RELAXATION, before / (_OVER_RELAXATION if steps > 1 else 1)


def _second_differences(ndim: int) -> dict[tuple[int, int], float]:
    """The distinct second differences, each with its weight in the Hessian's squared norm."""
    return {
        (i, j): _CURVATURE_WEIGHT**2 * (1 if i == j else 2)
        for i in range(ndim)
        for j in range(i, ndim)
    }


def _shrink_factor(group: list[Tensor], weights: list[float]) -> Tensor:
    """What shrinkage leaves of each pixel's differences, as one vector over all its channels."""
    energy = group[0].square()
    for part, weight in zip(group[1:], weights[1:], strict=True):
        energy.addcmul_(part, part, value=weight / weights[0])
    size = (energy.sum(1, keepdim=True) * (weights[0] / energy.shape[1]) + 1e-12).sqrt()
    return (1 - _SHRINKAGE_THRESHOLD / size.addcmul(size, size, value=1 / _LOG_PENALTY_KNEE)).relu()
