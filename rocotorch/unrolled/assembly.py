"""Choosing a layer's parts from its settings. An application may replace `plan` and `defaults`."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from torch import nn

from rocotorch.common import checks
from rocotorch.common.choices import PAPER_RHO
from rocotorch.core import proximal
from rocotorch.noise import level
from rocotorch.unrolled import domains, scalings, selection, starts
from rocotorch.unrolled.layer import Parts
from rocotorch.unrolled.parts import Denoise, check_suits, maps_iterate
from rocotorch.unrolled.plan import Plan
from rocotorch.unrolled.priors import denoisers
from rocotorch.unrolled.settings import Settings
from rocotorch.unrolled.steps.lifted import LiftedStep
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep
from rocotorch.unrolled.steps.tangent import TangentStep


def plan(settings: Settings) -> Plan:
    """The start and the finish of a plain network: one run from y, with no reliability check."""
    paper = settings.method == "paper"
    units, estimate = scalings.as_given, level.from_neighbours
    height = scalings.one_in_input_units if paper else scalings.typical_height
    if settings.standardize:
        units, estimate = scalings.standardized, level.from_curvature
        height = scalings.one_deviation
    holds_level = settings.standardize or settings.edges
    return Plan(
        settings.form,
        scalings.Scaling.of(settings, units, estimate, height, holds_level),
        domains.Gradients(settings.nonnegative) if settings.edges else domains.Values(),
        starts.FromData(empty_signal=paper),
        selection.AsPrinted() if paper else selection.Selection(),
        settings.n_kernels,
    )


class LayerDefaults(NamedTuple):
    """What a layer has unless the user says otherwise. The factories take `learn`."""

    rho: float
    rho_growth: float
    step: Callable[[bool], nn.Module]
    shrinkage: Callable[[bool], nn.Module | None] = lambda learn: None
    depth: int | None = None  # the number of layers that the preset needs
    denoise: Denoise | None = None  # how a plain denoiser is applied, if not at full weight
    gradient_decay: float = 1.0  # see `Parts`
    unsuited_steps: tuple[type[nn.Module], ...] = ()  # those that do harm under this shrinkage


def defaults(settings: Settings, prior: nn.Module | None = None) -> LayerDefaults:
    """The defaults of a plain layer."""
    if settings.method == "preconditioned":
        return LayerDefaults(1.0, 1.0, PreconditionedStep)
    rho = 5.0 if settings.edges else PAPER_RHO  # edges are less sparse than spikes
    step = TangentStep if settings.method == "tangent" else LiftedStep
    return LayerDefaults(rho, 1.0, lambda learn: step())


def parts(
    settings: Settings,
    default: LayerDefaults,
    *,
    rho: Any = None,
    rho_growth: float | None = None,
    learn_rho: bool = False,
    learn_scalars: bool | None = None,
    prior: nn.Module | None = None,
    shrinkage: nn.Module | None = None,
    step: nn.Module | None = None,
    kernel_prior: nn.Module | None = None,
    checkpoint: bool = False,
) -> Parts:
    """The parts of one layer: those that are given, and the `default` ones for the rest."""
    rho = default.rho if rho is None else checks.plain(rho)
    rho_growth = default.rho_growth if rho_growth is None else rho_growth
    checks.number("rho", rho)
    checks.number("rho_growth", rho_growth)
    if learn_scalars is None:
        learn_scalars = learn_rho and settings.method != "preconditioned"
    checks.flag("learn_scalars", learn_scalars)
    step = default.step(learn_scalars) if step is None else step
    if type(step) in default.unsuited_steps and shrinkage is None:
        warnings.warn(
            f"{type(step).__name__} makes pictures worse under preset={settings.preset!r}: it fits "
            "the kernel to grey pixels too, and its damping ignores the misfit, so the prior locks "
            "in early errors; leave out step, or use preset='digits'",
            stacklevel=3,
        )
    shrinkage = default.shrinkage(learn_scalars) if shrinkage is None else shrinkage
    _check(settings, prior=prior, shrinkage=shrinkage, step=step, kernel_prior=kernel_prior)

    tangent = settings.method == "tangent" or (
        isinstance(step, TangentStep) and getattr(prior, "fits_kernel", False)
    )
    # These steps work on x itself, so a prior takes the place of their soft threshold.
    works_on_x = tangent or settings.method == "preconditioned"
    prior_alone = works_on_x and prior is not None and shrinkage is None
    ignores_rho = tangent and prior_alone and not denoisers.takes_sigma(prior)  # type: ignore[arg-type]
    if learn_rho and ignores_rho and _is_exact(settings):
        warnings.warn(
            "rho cannot be learned here: with this prior and noise=0 it has no effect; set "
            "noise='auto' or learn_data_weight=True, or else learn_rho=False",
            stacklevel=3,
        )
    return Parts(
        settings.geometry,
        step,
        float(rho),
        rho_growth,
        learn_rho,
        settings.learn_data_weight,
        prior,
        default.denoise or functools.partial(denoisers.denoised, rescales=not works_on_x),
        shrinkage,
        proximal.no_shrinkage if prior_alone or maps_iterate(shrinkage) else proximal.shrinkage,
        kernel_prior,
        checkpoint,
        default.gradient_decay,
    )


def _check(settings: Settings, **given: Any) -> None:
    """Refuse what is not a module, and let each part refuse a network that it does not suit."""
    for name, part in given.items():
        if not (part is None or isinstance(part, nn.Module)):
            raise TypeError(f"{name} must be an nn.Module, got {part!r}")
        check_suits(part, asdict(settings))


def _is_exact(settings: Settings) -> bool:
    """Whether 1/μ is zero. Without a shrinkage, ρ acts only through ρ/μ."""
    weight = (
        settings.noise if settings.inverse_data_weight is None else settings.inverse_data_weight
    )
    return weight == 0 and not settings.learn_data_weight
