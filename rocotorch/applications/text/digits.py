"""The layers of `preset="digits"`: the preconditioned step under `DigitPrior`.

Their preprocessing is cheap, since the step corrects the background and the prior the ink's level.
"""

import functools

from torch import nn

from rocotorch.applications.text import digit_constants, fused_digits, ink_layers, scaling
from rocotorch.applications.text.digit_prior import DigitPrior
from rocotorch.applications.text.ink_step import InkStep
from rocotorch.applications.text.reliability import Ink
from rocotorch.applications.text.starts import FromGaussian, FromStrokes
from rocotorch.common.choices import DEFAULT_STARTS
from rocotorch.noise import level
from rocotorch.pictures.colour import Grey, NoiseInGrey, ink_colour
from rocotorch.unrolled.assembly import LayerDefaults
from rocotorch.unrolled.plan import Plan
from rocotorch.unrolled.priors.denoisers import inverse_variance_weighted
from rocotorch.unrolled.scalings import Scaling
from rocotorch.unrolled.settings import Settings
from rocotorch.unrolled.steps.lifted import LiftedStep
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep
from rocotorch.unrolled.steps.tangent import TangentStep

# The expected error up to which an answer is reliable. It is lower than for `preset="text"`, since
# a wrong kernel leaves less misfit here. Of the training digits above 32 dB, 98% stay below it.
_DIGIT_ERROR = 0.038
# The update by a user's denoiser, over the threshold, that receives a weight of one half. At twice
# this, an untrained CNN costs 4 dB on validation digits; at half of it, a trained one gains less.
_TRUSTED_UPDATE = 0.25


def plan(settings: Settings) -> Plan:
    """Take the median as the background, and start as `preset="text"` does."""
    ink_layers.check(settings)
    signed, domain = not settings.nonnegative_kernel, Grey(ink_colour)
    units = functools.partial(scaling.ink_on_median, signed_kernel=signed)
    noise = NoiseInGrey(domain, level.from_curvature)
    scaled = Scaling.of(settings, units, noise, scaling.ink_height)
    runs = settings.starts or (DEFAULT_STARTS if signed else 1)
    first = FromStrokes(runs) if signed else FromGaussian(runs)
    ink = Ink(settings, _DIGIT_ERROR)
    return Plan(
        settings.form,
        scaled,
        domain,
        first,
        ink,
        tiled=not signed,
        fused=fused_digits.run,
    )


def defaults(settings: Settings, prior: nn.Module | None = None) -> LayerDefaults:
    """One ρ, and the same fitted constants in every layer."""
    signed = not settings.nonnegative_kernel
    of_step, of_prior = digit_constants.SIGNED if signed else digit_constants.NONNEGATIVE
    # Signed taps have a wider window and almost no ridge, so their system is harder to solve.
    preconditioned = functools.partial(
        PreconditionedStep, scalars=of_step, gradient_steps=8 if signed else 3
    )
    step = {"preconditioned": preconditioned, "tangent": InkStep}.get(settings.method, LiftedStep)
    return LayerDefaults(
        rho=1.0 if settings.method == "preconditioned" else 10.0,
        rho_growth=1.0,
        step=step,  # type: ignore[arg-type]
        shrinkage=functools.partial(DigitPrior, scalars=of_prior),
        depth=36 if signed else 12,
        denoise=functools.partial(inverse_variance_weighted, half_weight_update=_TRUSTED_UPDATE),
        gradient_decay=ink_layers.GRADIENT_DECAY,
        unsuited_steps=(TangentStep,),
    )
