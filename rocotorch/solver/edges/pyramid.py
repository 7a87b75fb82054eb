"""Estimating a non-negative kernel from a picture's edges, coarse to fine."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.operators import Geometry, last_axes, power
from rocotorch.proximal import nonzero, per_sample
from rocotorch.solver import tiling
from rocotorch.solver.edges import taps
from rocotorch.solver.edges.grid import PaddedData
from rocotorch.solver.edges.kernel_fit import KernelFit
from rocotorch.solver.edges.restore import sparse_gradient_fit
from rocotorch.solver.edges.salient import salient_edges
from rocotorch.solver.edges.statistics import level_and_contrast, noise_level, sharpness
from rocotorch.solver.workers import WorkerPool

REGIONS = 3  # of a large picture; more take longer and give the same kernel
_REGION = 2**16  # samples, at least
_FRAME = 0.01  # of each side: pictures often have a sharp rim, which would mislead the kernel
_ZOOM = 2**0.5  # a larger step leaves the last scale's kernel outside the next one's basin
_COARSEST_KERNEL = 5.5  # taps across; up to here, an impulse is a good enough start
_ROOM = 1.15  # a wider window while searching spares a lopsided kernel, but admits more noise
_WIDEST = 0.34  # of the picture's side: a wider kernel leaves too little to be judged by
_ROUNDS = 6  # at each scale; 3 lose a dB, and 8 gain nothing
_FINEST_MIRRORED = 0.6  # by this scale the edges have told a kernel from its mirror image
# Noisiness is the noise over a tenth of a strong slope. It scales all that guards against noise.
# These were fitted on Berkeley training crops, and the floors on real shaken photographs.
_NOISY, _NOISIEST = 0.5, 1.3  # from the first on, the spectrum helps; past the second, priors harm
_CLEANEST = 0.35  # real pictures depart from the model by at least this much noisiness
_EDGE_PRICE = 0.28  # of one edge pixel, in squared strong slopes, at a noisiness of one
# Starting each scale from fewer, dearer edges gets away from an impulse, if enough are left.
_FIRST_PRICE, _NOISY_FIRST_PRICE, _LARGE = 4, 2.2, 20_000  # times the price; and samples
_RIDGE, _LEAST_RIDGE = 0.013, 0.01  # less lets a kernel collapse, and more thickens it
_FAINT, _SPECK, _LEAST_PRUNING = 0.04, 0.14, 0.55  # see taps.pruned; more cuts off a faint arm
_EDGE_GAIN = 0.2  # by which the ℓ0 fit underestimates edges in noise
_THINNING_ROUNDS, _THINNING_WEIGHT = 4, 1e-3  # twice the rounds add a tenth of a dB
# The share of steps in the edges that it is fitted to; soft edges alone break a path into dots.
_STEPS_SHARE, _THINNING_PRICE = 0.65, 0.2
_CLIPPED_SHARE = 0.4  # of the samples that a shrunk one averages; with fewer, it is nearly exact
_OWN_BLURS = (0, 0.6)  # pixels: the deviations of the blur that a photograph may have of its own


class KernelEstimate(NamedTuple):
    kernel: Tensor  # (B, *kernel_size)
    cut_off: Tensor  # (B,): the share of it that lay outside the window
    evidence: Tensor  # (B,): for it against no blur, in nats for each sample
    samples: Tensor  # (B,): that the evidence rests on
    sharpness: Tensor  # (B,): of the picture itself
    unexplained: Tensor  # (B,): what its edges leave, over what an impulse's do; 0 in noise


def estimate(
    y: Tensor,
    geometry: Geometry,
    noise: float | str,
    pool: WorkerPool,
    initial: Tensor | None = None,
    boldness: float = 1,
    clipped: Tensor | None = None,
) -> KernelEstimate:
    """The kernels of `(B, C, *space)` pictures, each with its centroid at lag zero.

    `boldness` multiplies the first price of an edge, for a second try. A `clipped` sample is only
    a lower bound.
    """
    rims = [0 if geometry.circular else int(_FRAME * n) for n in y.shape[2:]]
    inner = last_axes(slice(rim, -rim or None) for rim in rims)
    grey = exact = y[inner].mean(1, keepdim=True)
    if clipped is not None:
        clipped = clipped[inner].any(1, keepdim=True)
        exact = grey.masked_fill(clipped, torch.nan)
    level, contrast = level_and_contrast(grey)
    deviation = (noise_level(exact, noise) / contrast.flatten()).float()
    grey = ((grey - level) / contrast).float()

    reach = [min(k, _WIDEST * n) for k, n in zip(geometry.kernel_size, y.shape[2:], strict=True)]
    scales = [1.0]
    while initial is None and max(reach) * scales[0] > _COARSEST_KERNEL:
        scales.insert(0, scales[0] / _ZOOM)
    levels = list(
        pool.map(lambda scale: _at_scale(grey, clipped, scale, reach, geometry.boundary), scales)
    )
    noisiness = (10 * deviation / _strong_slope(levels[-1])).clamp(_CLEANEST, _NOISIEST)

    in_noise = _NOISY_FIRST_PRICE if grey[0].numel() > _LARGE else 1.0
    first_price = boldness * torch.where(noisiness < _NOISY, _FIRST_PRICE, in_noise)

    kernel = grey.new_ones(len(y), *[1] * geometry.ndim) if initial is None else initial.float()
    for scale, data in zip(scales, levels, strict=True):
        kernel = taps.resampled(kernel, data.kernel_size, 1 if scale == scales[0] else _ZOOM)
        # The mirrored kernel has the same power spectrum, and coarse scales can mistake the two.
        mirrored = [kernel.flip(geometry.axes)] if scales[0] < scale < _FINEST_MIRRORED else []
        fits = [
            _refined(data, h, deviation * scale, noisiness, first_price, pool)
            for h in (kernel, *mirrored)
        ]
        kernel = torch.where(per_sample(fits[0][1] <= fits[-1][1], kernel), fits[0][0], fits[-1][0])
        pool.advance(0.4 * scale**geometry.ndim)

    fit, clean = KernelFit(levels[-1], deviation), noisiness < _NOISY
    unexplained = torch.zeros_like(deviation)
    if clean.any():
        kernel = _thinned(fit, kernel, deviation, pool).where(per_sample(clean, kernel), kernel)
        price, start = _price(fit.data, deviation, noisiness), fit.data.guess
        ours, plain = (
            fit.misfit(fit.spectra(salient_edges(fit.data, start, h, price)[0], h))
            for h in (kernel, taps.centred_impulse(fit.data.kernel_size, kernel))
        )
        unexplained = clean * ours / (plain + 1e-20)
    bells = [(-(width**2) * fit.roughness).exp() for width in _OWN_BLURS]
    gain = power(fit.fourier.response(kernel))
    costs = fit.costs([*bells, *[gain * bell for bell in bells]]).view(len(y), 2, -1).amin(2)
    return KernelEstimate(
        *taps.cropped(kernel, geometry.kernel_size),
        evidence=costs[:, 0] - costs[:, 1],
        samples=fit.samples.flatten(),
        sharpness=sharpness(fit.data, deviation),
        unexplained=unexplained,
    )


def _price(data: PaddedData, noise: Tensor, noisiness: Tensor) -> Tensor:
    """That of one edge pixel."""
    price = _EDGE_PRICE * noisiness.sqrt() * _strong_slope(data).square() + 4 * noise.square()
    return per_sample(price, data.y)


def _refined(
    data: PaddedData,
    kernel: Tensor,
    noise: Tensor,
    noisiness: Tensor,
    first_price: Tensor,
    pool: WorkerPool,
) -> tuple[Tensor, Tensor]:
    """Alternate the edges and the kernel. Returns the kernel, and the last edges' misfit.

    Least squares moves far, but in noise it drifts toward an impulse. The likelihood holds it back.
    """
    fit, target, price = KernelFit(data, noise), data.guess, _price(data, noise, noisiness)
    caution, noisy = per_sample(noisiness, target), noisiness >= _NOISY
    first_price = per_sample(first_price, target)
    ridge = (_RIDGE * caution.square()).clamp_min(_LEAST_RIDGE)
    pruning = noisiness.clamp_min(_LEAST_PRUNING)
    for turn in range(_ROUNDS):
        pool.check()
        falling = first_price ** (1 - turn / (_ROUNDS - 1))
        slopes, target = salient_edges(data, target, kernel, falling * price)
        spectra = fit.spectra(slopes.mul_(1 + _EDGE_GAIN * caution), kernel)
        by_likelihood = noisy & bool(turn % 2)
        found = kernel if by_likelihood.all() else fit.least_squares(spectra, ridge)
        if by_likelihood.any():
            found = fit.likeliest(spectra, caution.square()).where(per_sample(noisy, found), found)
        found = found.where(per_sample(noisy, found), taps.without_pedestal(found))
        found = taps.pruned(found, _FAINT * pruning, _SPECK * pruning, kernel)
        kernel = taps.resampled(found, data.kernel_size)
    return kernel, fit.misfit(spectra)


def _thinned(fit: KernelFit, kernel: Tensor, noise: Tensor, pool: WorkerPool) -> Tensor:
    """Real edges are a little soft, and fitting steps to them thickens the kernel."""
    data, weight, least = fit.data, _THINNING_WEIGHT + noise**1.4, torch.full_like(noise, _CLEANEST)
    target = start = data.guess
    price = _THINNING_PRICE * _price(data, noise, least)
    for _ in range(_THINNING_ROUNDS):
        steps, target = salient_edges(data, target, kernel, price)
        soft = data.gradient(sparse_gradient_fit(data, start, kernel, weight, 4, pool.check)[0])
        spectra = fit.spectra(soft.lerp_(steps, _STEPS_SHARE), kernel)
        found = fit.least_squares(spectra, noise.new_zeros(()))
        found = taps.pruned(taps.without_pedestal(found), _FAINT * least, _SPECK * least, kernel)
        kernel = taps.resampled(found, data.kernel_size)
    return kernel


def region_shape(space: Sequence[int], kernel_size: Sequence[int]) -> tuple[int, ...]:
    least = round(_REGION ** (1 / len(space)))
    return tuple(min(n, max(least, 5 * k)) for n, k in zip(space, kernel_size, strict=True))


def _at_scale(
    y: Tensor, clipped: Tensor | None, scale: float, reach: Sequence[float], boundary: str
) -> PaddedData:
    """The picture shrunk; or, if that is still large, its regions that are richest in edges."""
    small = _shrunk(y, [max(round(n * scale), 1) for n in y.shape[2:]])
    space = small.shape[2:]
    if clipped is not None:
        clipped = _shrunk(clipped.float(), list(space)) > _CLIPPED_SHARE
    sizes = tuple(
        min(math.ceil(k * scale * _ROOM) | 1, n - 1 | 1) if k > 1 else 1
        for k, n in zip(reach, space, strict=True)
    )
    region = region_shape(space, sizes)
    if math.prod(space) <= REGIONS * math.prod(region):
        return PaddedData(small, Geometry(sizes, boundary), clipped)
    windows = [last_axes(window) for window in tiling.windows(space, region)]
    exact = small if clipped is None else small.masked_fill(clipped, torch.nan)
    every_fourth = last_axes([slice(None, None, 4)] * len(space))
    coarse = torch.cat([exact[window][every_fourth] for window in windows], 1)
    energies = [coarse.diff(1, axis).square().flatten(2).nansum(2) for axis in range(2, y.ndim)]
    best = torch.stack(energies).amin(0).topk(REGIONS).indices.tolist()  # edges across every axis

    def regions(of: Tensor) -> Tensor:
        return torch.stack(
            [torch.cat([z[windows[i]] for i in row]) for z, row in zip(of, best, strict=True)]
        )

    return PaddedData(
        regions(small), Geometry(sizes, "open"), clipped if clipped is None else regions(clipped)
    )


def _strong_slope(data: PaddedData) -> Tensor:
    """`(B,)`: the mean of the steepest fiftieth."""
    sizes = (data.clear * data.slopes).abs().movedim(1, 0).flatten(1)
    count = (len(data.axes) * data.clear.flatten(1).sum(1, keepdim=True)) // 50 + 1
    steepest = sizes.topk(sizes.shape[1] // 50 + 1).values
    counted = torch.arange(steepest.shape[1], device=sizes.device) < count
    return nonzero((counted * steepest).sum(1) / count.squeeze(1))


def _shrunk(y: Tensor, space: list[int]) -> Tensor:
    """Resampled to `space`. A sample is missing if most of those that it averages are."""
    known = ~y.isnan()
    y = y if known.all() else torch.cat([y.nan_to_num(), known.to(y.dtype)], 1)
    for axis, length in reversed(list(enumerate(space, 2))):
        if length != y.shape[axis]:
            lines = y.movedim(axis, -1)
            rows = lines.reshape(1, 1, -1, lines.shape[-1])
            rows = F.interpolate(rows, (rows.shape[2], length), mode="bilinear", antialias=True)
            y = rows.reshape(*lines.shape[:-1], length).movedim(-1, axis)
    return y if y.shape[1] == 1 else torch.where(y[:, 1:] > 0.5, y[:, :1] / y[:, 1:], torch.nan)
