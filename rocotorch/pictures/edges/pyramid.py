"""Estimating a non-negative kernel from a picture's edges, coarse to fine."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rocotorch.core import taps, window
from rocotorch.core.fourier import power
from rocotorch.core.operators import Geometry, last_axes
from rocotorch.core.proximal import per_sample
from rocotorch.noise.level import of_pictures
from rocotorch.pictures.edges.grid import PaddedData
from rocotorch.pictures.edges.kernel_fit import KernelFit, Spectra
from rocotorch.pictures.edges.restore import sparse_gradient_fit
from rocotorch.pictures.edges.salient import salient_edges
from rocotorch.pictures.edges.scales import TYPICAL_BLUR, regions_at, strong_gradient
from rocotorch.pictures.edges.statistics import level_and_contrast, sharpness, standardized
from rocotorch.solver.workers import WorkerPool

# Of each side: pictures often have a sharp rim, which would mislead the kernel.
_IGNORED_BORDER = 0.01
# A larger step leaves the last scale's kernel too far from the next one's minimum.
_SCALE_STEP = 2**0.5
_COARSEST_KERNEL = 5.5  # taps across; up to here, an impulse is a good enough start
# Fraction of the picture's side: a wider kernel leaves too little to be assessed by.
_WIDEST_KERNEL = 0.34
_ROUNDS_PER_SCALE = 6  # at each scale; by then the kernel has settled
# A very long motion blur gets twice the rounds up to this scale, where they cost little.
_CHEAP_SCALE = 0.3
_POINT_RADIUS = 0.6  # pixels: a kernel with a smaller radius leaves a picture sharp
_FEWEST_SHARPNESS_SAMPLES = 2000  # to measure a picture's sharpness on
# The kernel's mirror image is tried too, but only up to this scale and this many taps. On finer
# scales, a wrong mirror image shrinks toward an impulse, which keeps more edges and so wins.
_FINEST_MIRRORED, _WIDEST_MIRRORED = 0.6, 18
# "Noisiness" is the noise's standard deviation divided by a tenth of a strong gradient. The
# constants below were fitted on Berkeley training crops, and their lower limits on real
# motion-blurred photographs.
_NOISY = 0.5  # from this noisiness on, every other fit of the kernel uses the likelihood
_NOISIEST = 1.3  # a higher noisiness counts as this, because stronger priors would do harm
_CLEANEST = 0.35  # real pictures depart from the model by at least this much noisiness
_EDGE_PRICE = 0.28  # fraction of one edge pixel, in squared strong gradients, at a noisiness of one
# Each scale begins with a higher price, so that only the strongest edges count. That moves the
# kernel away from an impulse. A noisy picture has few such edges, so it must be large for this.
_FIRST_PRICE, _NOISY_FIRST_PRICE = 4, 2.2  # times the typical price
_MANY_EDGES_SAMPLES = 20_000  # samples
_RIDGE_IN_NOISE, _LEAST_RIDGE = 0.013, 0.01  # less lets a kernel shrink to a dot; more thickens it
# See taps.pruned; more cuts off a faint arm.
_PRUNED_TAP, _PRUNED_SPECK, _LEAST_PRUNING = 0.04, 0.14, 0.55
_EDGE_GAIN = 0.2  # by which the ℓ0 fit underestimates edges in noise
_THINNING_ROUNDS, _THINNING_WEIGHT = 4, 1e-3  # the weight is that of a clean restoration
# Thinning fits the kernel to a mix of step edges and soft ones. This is the steps' fraction, since
# soft edges alone would break the path into dots; and the factor on the price of an edge.
_STEP_EDGE_FRACTION, _THINNING_PRICE = 0.65, 0.2
# Pixels: the deviations of the blur that a photograph may have of its own.
_NATURAL_BLURS = (0, 0.6)


class KernelEstimate(NamedTuple):
    """The kernels that the search found, with the evidence that the status needs."""

    kernel: Tensor  # (B, *kernel_size)
    cut_off: Tensor  # (B,): the fraction of it that lay outside the window
    evidence: Tensor  # (B,): for it against no blur, in nats for each sample
    samples: Tensor  # (B,): that the evidence rests on
    sharpness: Tensor  # (B,): of the picture itself
    unexplained: Tensor  # (B,): the misfit under it, over that under no blur; 0 for a noisy picture
    remaining: Tensor  # (B,): see `_remaining_sharpness`


class _Level(NamedTuple):
    """One scale of the pyramid."""

    fit: KernelFit
    slope: Tensor  # (B,): the height of a strong gradient
    noise: Tensor  # (B,)
    ridge: float  # the least weight of the penalty on the kernel's energy
    faintness: float  # how high its taps are, as a fraction of a typical motion blur's
    rounds: int = _ROUNDS_PER_SCALE

    def price(self, noisiness: Tensor) -> Tensor:
        """What the ℓ0 fit charges for each pixel that it counts as an edge."""
        price = _EDGE_PRICE * noisiness.sqrt() * self.slope.square() + 4 * self.noise.square()
        return per_sample(price, self.fit.samples)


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
    rims = [0 if geometry.circular else int(_IGNORED_BORDER * n) for n in y.shape[2:]]
    inner = last_axes(slice(rim, -rim or None) for rim in rims)
    grey = exact = y[inner].mean(1, keepdim=True)
    if clipped is not None:
        clipped = clipped[inner].any(1, keepdim=True)
        exact = grey.masked_fill(clipped, torch.nan)
    mean, contrast = level_and_contrast(grey)
    deviation = (of_pictures(exact, noise) / contrast.flatten()).float()
    grey = ((grey - mean) / contrast).float()

    reach = [
        min(k, _WIDEST_KERNEL * n) for k, n in zip(geometry.kernel_size, y.shape[2:], strict=True)
    ]
    length, scales = max(max(reach) / TYPICAL_BLUR, 1), [1.0]
    while initial is None and max(reach) * scales[0] > _COARSEST_KERNEL:
        scales.insert(0, scales[0] / _SCALE_STEP)

    def level_at(scale: float) -> _Level:
        regions = regions_at(scale, grey, clipped, reach, geometry.boundary)
        fit = KernelFit(regions, deviation * scale)
        # A long motion blur has many faint taps. They need more ridge, and must be pruned less.
        ridge = _LEAST_RIDGE * length**2 / (scale if length > 1 else 1)
        rounds = _ROUNDS_PER_SCALE * (2 if length > 2 and scale < _CHEAP_SCALE else 1)
        faintness = 1 / max(length * scale, 1)
        return _Level(fit, strong_gradient(regions), deviation * scale, ridge, faintness, rounds)

    levels = list(pool.map(level_at, scales[::-1]))[::-1]
    # A long motion blur flattens every gradient, so its noisiness is assessed where it has a
    # typical length.
    typical = min(zip(scales, levels, strict=True), key=lambda pair: abs(pair[0] * length - 1))[1]
    noisiness = (10 * typical.noise / typical.slope).clamp(_CLEANEST, _NOISIEST)

    in_noise = _NOISY_FIRST_PRICE if grey[0].numel() > _MANY_EDGES_SAMPLES else 1.0
    first_price = boldness * torch.full_like(noisiness, in_noise).where(
        noisiness >= _NOISY, _FIRST_PRICE
    )

    finest_mirrored = min(_FINEST_MIRRORED, _WIDEST_MIRRORED / max(reach))
    kernel = grey.new_ones(len(y), *[1] * geometry.ndim) if initial is None else initial.float()
    for scale, level in zip(scales, levels, strict=True):
        kernel = taps.resampled(
            kernel, level.fit.kernel_size, 1 if scale == scales[0] else _SCALE_STEP
        )
        # The mirrored kernel has the same power spectrum, and coarse scales can mistake the two.
        mirrored = [kernel.flip(geometry.axes)] if scales[0] < scale < finest_mirrored else []
        refine = partial(_refined, level, noisiness, first_price, pool.among(1 + len(mirrored)))
        fits = list(pool.map(refine, [kernel, *mirrored]))
        kernel = torch.where(per_sample(fits[0][1] <= fits[-1][1], kernel), fits[0][0], fits[-1][0])
        pool.advance(0.4 * scale**geometry.ndim)

    fit, clean = level.fit, noisiness < _NOISY
    unexplained = torch.zeros_like(deviation)
    if clean.any():
        kernel = _thinned(level, kernel, pool).where(per_sample(clean, kernel), kernel)
        price = level.price(noisiness)
        ours, plain = (
            fit.misfit(_edge_spectra(fit, {}, h, price, pool))
            for h in (kernel, window.impulse(fit.fourier.geometry, kernel))
        )
        unexplained = clean * ours / (plain + 1e-20)
    gaussians = [(-(width**2) * fit.roughness).exp() for width in _NATURAL_BLURS]
    gain = power(fit.fourier.response(kernel))
    costs = (
        fit.costs([*gaussians, *[gain * gaussian for gaussian in gaussians]])
        .view(len(y), 2, -1)
        .amin(2)
    )
    kernel, cut_off = taps.cropped(kernel, geometry.kernel_size)
    return KernelEstimate(
        kernel,
        cut_off,
        evidence=costs[:, 0] - costs[:, 1],
        samples=fit.samples.flatten(),
        sharpness=sharpness(fit.regions, deviation),
        unexplained=unexplained,
        remaining=_remaining_sharpness(kernel, scales, levels),
    )


def _remaining_sharpness(kernel: Tensor, scales: list[float], levels: list[_Level]) -> Tensor:
    """`(B,)`: the picture's sharpness, shrunk until the kernel that was found is a point.

    Shrinking hides grain and that blur, so any blur that still shows was missed.
    """
    radius, found = taps.radius(kernel), kernel.new_ones(len(kernel))
    fitting = [i for i, scale in enumerate(scales[:-2]) if scale * radius.min() < _POINT_RADIUS]
    for i in fitting[-1:]:
        if levels[i].fit.samples.min() > _FEWEST_SHARPNESS_SAMPLES:
            shrunk = sharpness(levels[i].fit.regions, levels[i].noise)
            found = shrunk.where(scales[i] * radius < _POINT_RADIUS, found)
    return found


def compare(y: Tensor, kernels: Tensor, refine: bool = True) -> tuple[Tensor, float]:
    """How badly each kernel fits the edges of one `(1, 1, *space)` picture, as `(kernels,)`.

    The second value is how much likelier the picture's spectrum becomes when the first kernel is
    refined, in nats for each sample.
    """
    grey, kernels, pool = standardized(y), kernels.float(), WorkerPool()
    deviation = of_pictures(grey, "auto")
    data = PaddedData(grey, Geometry(tuple(kernels.shape[1:])))
    level = _Level(
        KernelFit([data], deviation), strong_gradient([data]), deviation, _LEAST_RIDGE, 1, 4
    )
    price = level.price(torch.full_like(deviation, _CLEANEST))
    misfits = torch.cat(
        [level.fit.misfit(_edge_spectra(level.fit, {}, h[None], price, pool)) for h in kernels]
    )
    if not refine:
        return misfits, 0.0
    noisiness = (10 * deviation / level.slope).clamp(_CLEANEST, _NOISIEST)
    refined = _refined(
        level, noisiness, torch.full_like(noisiness, _FIRST_PRICE), pool, kernels[:1]
    )[0]
    gains = [power(level.fit.fourier.response(h)) for h in (kernels[:1], refined)]
    softened = gains[0] * (-(_NATURAL_BLURS[1] ** 2) * level.fit.roughness).exp()
    given, better, soft = level.fit.costs([*gains, softened])[0]
    return misfits, float(given.minimum(soft) - better)


def _edge_spectra(
    fit: KernelFit,
    targets: dict[PaddedData, Tensor],
    kernel: Tensor,
    price: Tensor,
    pool: WorkerPool,
    adjust: Callable[[PaddedData, Tensor], Tensor] = lambda data, gradients: gradients,
) -> Spectra:
    """Find every region's salient edges under this kernel, and sum their spectra.

    `targets` keeps each region's filled-in data for the next round.
    """

    def of_region(data: PaddedData) -> Spectra:
        pool.check()
        gradients, targets[data] = salient_edges(data, targets.get(data, data.guess), kernel, price)
        return fit.spectra(data, adjust(data, gradients), kernel)

    return Spectra.total(list(pool.map(of_region, fit.regions)))


def _refined(
    level: _Level, noisiness: Tensor, first_price: Tensor, pool: WorkerPool, kernel: Tensor
) -> tuple[Tensor, Tensor]:
    """Alternate the edges and the kernel. Returns the kernel, and the last edges' misfit.

    Least squares moves far, but in noise it drifts toward an impulse. The likelihood holds it back.
    """
    fit, price = copy.copy(level.fit), level.price(noisiness)  # a fit remembers its texture
    caution, noisy = per_sample(noisiness, price), noisiness >= _NOISY
    ridge = (_RIDGE_IN_NOISE * caution.square()).clamp_min(level.ridge)
    pruning = noisiness.clamp_min(_LEAST_PRUNING) * level.faintness
    targets: dict[PaddedData, Tensor] = {}

    def raised(data: PaddedData, gradients: Tensor) -> Tensor:
        return gradients.mul_(1 + _EDGE_GAIN * caution)

    for turn in range(level.rounds):
        falling = per_sample(first_price, price) ** (1 - turn / (level.rounds - 1))
        spectra = _edge_spectra(fit, targets, kernel, falling * price, pool, raised)
        by_likelihood = noisy & bool(turn % 2)
        found = kernel if by_likelihood.all() else fit.least_squares(spectra, ridge)
        if by_likelihood.any():
            found = fit.likeliest(spectra, caution.square()).where(per_sample(noisy, found), found)
        found = found.where(per_sample(noisy, found), taps.without_pedestal(found))
        found = taps.pruned(found, _PRUNED_TAP * pruning, _PRUNED_SPECK * pruning, kernel)
        kernel = taps.resampled(found, fit.kernel_size)
    return kernel, fit.misfit(spectra)


def _thinned(level: _Level, kernel: Tensor, pool: WorkerPool) -> Tensor:
    """Refit the kernel to softer edges. Real ones are a little soft, so steps thicken it."""
    fit, least = level.fit, torch.full_like(level.noise, _CLEANEST)
    price, weight = _THINNING_PRICE * level.price(least), _THINNING_WEIGHT + level.noise**1.4
    targets: dict[PaddedData, Tensor] = {}

    def softened(data: PaddedData, steps: Tensor) -> Tensor:
        soft = sparse_gradient_fit(data, data.guess, kernel, weight, 4, None)[0]
        return data.gradient(soft).lerp_(steps, _STEP_EDGE_FRACTION)

    for _ in range(_THINNING_ROUNDS):
        spectra = _edge_spectra(fit, targets, kernel, price, pool, softened)
        found = taps.without_pedestal(
            fit.least_squares(spectra, kernel.new_tensor(level.ridge - _LEAST_RIDGE))
        )
        found = taps.pruned(
            found, _PRUNED_TAP * least * level.faintness, _PRUNED_SPECK * least, kernel
        )
        kernel = taps.resampled(found, fit.kernel_size)
    return kernel
