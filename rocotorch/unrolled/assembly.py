"""Choosing a network's parts from its settings. Each setting is read here, and nowhere after."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from torch import nn

from rocotorch.applications.events.sparse_step import SparseStep
from rocotorch.applications.text import background, schedules
from rocotorch.applications.text.ink_step import InkStep
from rocotorch.applications.text.ink_threshold import InkThreshold
from rocotorch.common import checks
from rocotorch.core import proximal
from rocotorch.core.iteration import Formulation
from rocotorch.noise import level
from rocotorch.unrolled import domains, scalings, selection, starts
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.layer import Parts, fits_kernel, maps_iterate
from rocotorch.unrolled.plan import Plan
from rocotorch.unrolled.priors import denoisers
from rocotorch.unrolled.priors.threshold import FirmThreshold
from rocotorch.unrolled.settings import USUAL_STARTS, Settings
from rocotorch.unrolled.steps.lifted import LiftedStep
from rocotorch.unrolled.steps.tangent import TangentStep

# Through two dozen thresholds, the whole gradient is ruled by the few samples that are about to
# tip toward another kernel.
_CARRIED = 0.8


def plan(settings: Settings) -> Plan:
    """The start and the finish of a network with these settings."""
    paper, edges = settings.method == "paper", settings.edges
    nonnegative = settings.nonnegative and not edges
    form = Formulation(settings.geometry, nonnegative, settings.nonnegative_kernel, paper)

    if settings.preset == "text":
        return _plan_for_ink(settings, form)
    if settings.frames:
        return _plan_for_frames(settings, form)

    domain = domains.Values()
    first: starts.Start = starts.FromData(empty_signal=paper)
    judge = selection.AsPrinted() if paper else selection.Unchecked()
    units, estimate = scalings.as_given, level.from_neighbours
    height = scalings.one_in_own_units if paper else scalings.typical_height
    if settings.standardize:
        units, estimate, height = (
            scalings.standardized,
            level.from_curvature,
            scalings.one_deviation,
        )
    if settings.starts:
        units = units if settings.standardize else scalings.centred
        estimate, height = scalings.left_to_the_steps, scalings.typical_height
        first = starts.FromWindows(settings.starts, settings.n_kernels)
        judge = selection.Sparsest(settings.noise not in ("auto", 0), gives_verdict=not edges)
    if edges:
        domain = domains.Slopes(settings.nonnegative)
    if settings.grey:
        domain = domains.Grey()
        estimate = domains.NoiseInGrey(domain, estimate)

    noise = estimate if isinstance(settings.noise, str) else settings.noise
    holds_level = settings.standardize or edges
    scaling = scalings.Scaling(units, noise, settings.inverse_data_weight, height, holds_level)
    return Plan(form, scaling, domain, first, judge, settings.n_kernels)


def _plan_for_ink(settings: Settings, form: Formulation) -> Plan:
    signed, domain = not settings.nonnegative_kernel, domains.Grey(domains.ink_colour)
    units = functools.partial(scalings.ink_on_ground, signed_kernel=signed)
    noise = settings.noise
    scaling = scalings.Scaling(
        units,
        domains.NoiseInGrey(domain, background.noise) if isinstance(noise, str) else noise,
        settings.inverse_data_weight,
        scalings.ink_height,
        signal_holds_level=True,
    )
    runs = settings.starts or (USUAL_STARTS if signed else 1)
    first = starts.FromStrokes(runs) if signed else starts.FromBell(runs)
    return Plan(form, scaling, domain, first, selection.Ink(moves_kernel=signed))


def _plan_for_frames(settings: Settings, form: Formulation) -> Plan:
    domain, noise = domains.Grey(refills=1), settings.noise
    scaling = scalings.FrameScaling(
        scalings.about_the_mean,
        domains.NoiseInGrey(domain, level.from_curvature) if isinstance(noise, str) else noise,
        settings.inverse_data_weight,
        scalings.one_deviation,
        signal_holds_level=True,
        srgb=settings.srgb,
    )
    return Plan(form, scaling, domain, starts.from_frame, selection.Frame(), tiled=True)


class Usual(NamedTuple):
    """What a layer has unless the user says otherwise. The two makers take `learn`."""

    rho: float
    rho_growth: float
    step: Callable[[bool], nn.Module]
    shrinkage: Callable[[bool], nn.Module | None] = lambda learn: None
    depth: int | None = None  # at which a preset solves its problem
    denoise: Callable[..., Iterate] | None = None  # how a plain prior is applied, if not in full
    carried: float = 1.0  # see `Parts`


def usual(settings: Settings, prior: nn.Module | None = None) -> Usual:
    """The defaults that go with these settings. Those for `starts` were chosen on spike trials."""
    tangent = settings.method == "tangent"
    if settings.preset == "text":
        first, last = schedules.RHO[not settings.nonnegative_kernel]
        step = InkStep if tangent else LiftedStep
        depth = 24 if settings.nonnegative_kernel else 16  # signed taps have better starts
        return Usual(first, last / first, step, InkThreshold, depth, denoisers.consulted, _CARRIED)
    if not settings.starts:
        rho = 5.0 if settings.edges else 2.0  # the paper's is 2, and edges are less sparse
        return Usual(rho, 1.0, lambda learn: TangentStep() if tangent else LiftedStep())
    if not tangent:
        return Usual(2.0, 8.0, LiftedStep, functools.partial(FirmThreshold, 1.5), 100)
    firm = functools.partial(FirmThreshold, 8.0)
    return Usual(
        1.6, 25.0, (lambda learn: TangentStep()) if fits_kernel(prior) else SparseStep, firm, 30
    )


def parts(
    settings: Settings,
    *,
    rho: Any = None,
    rho_growth: float | None = None,
    learn_rho: bool = False,
    prior: nn.Module | None = None,
    shrinkage: nn.Module | None = None,
    step: nn.Module | None = None,
    kernel_prior: nn.Module | None = None,
    checkpoint: bool = False,
) -> Parts:
    """The parts of one layer: those that are given, and the usual ones for the rest."""
    default = usual(settings, prior)
    rho = default.rho if rho is None else checks.plain(rho)
    rho_growth = default.rho_growth if rho_growth is None else rho_growth
    checks.number("rho", rho)
    checks.number("rho_growth", rho_growth)
    step = default.step(learn_rho) if step is None else step
    shrinkage = default.shrinkage(learn_rho) if shrinkage is None else shrinkage
    _check(settings, prior=prior, shrinkage=shrinkage, step=step, kernel_prior=kernel_prior)

    tangent = settings.method == "tangent" or (isinstance(step, TangentStep) and fits_kernel(prior))
    prior_alone = tangent and prior is not None and shrinkage is None
    takes_sigma = prior is not None and denoisers.takes_sigma(prior)
    if learn_rho and prior_alone and not takes_sigma and _is_exact(settings):
        warnings.warn(
            "rho cannot be learned here: with this prior and noise=0 it has no effect; set "
            "noise='auto' or learn_data_weight=True, or else learn_rho=False",
            stacklevel=3,
        )
    in_full = functools.partial(denoisers.denoised, rescales=not tangent)
    denoise = functools.partial(default.denoise or in_full, with_sigma=takes_sigma)
    return Parts(
        settings.geometry,
        step,
        float(rho),
        rho_growth,
        learn_rho,
        settings.learn_data_weight,
        prior,
        denoisers.called if maps_iterate(prior) else denoise,
        shrinkage,
        denoisers.keep_all if prior_alone or maps_iterate(shrinkage) else proximal.shrinkage,
        kernel_prior,
        checkpoint,
        default.carried,
    )


def _check(settings: Settings, **given: Any) -> None:
    """Refuse what is not a module, and let each part refuse a network that it does not suit."""
    for name, part in given.items():
        if not (part is None or isinstance(part, nn.Module)):
            raise TypeError(f"{name} must be an nn.Module, got {part!r}")
        if hasattr(part, "check_suits"):
            part.check_suits(asdict(settings))  # type: ignore[union-attr, operator]


def _is_exact(settings: Settings) -> bool:
    """Whether 1/μ is zero. Without a shrinkage, ρ acts only through ρ/μ."""
    weight = (
        settings.noise if settings.inverse_data_weight is None else settings.inverse_data_weight
    )
    return weight == 0 and not settings.learn_data_weight
