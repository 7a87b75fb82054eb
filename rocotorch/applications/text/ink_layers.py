"""The layers of `preset="text"`: ink on a uniform background, by `InkStep` and `InkThreshold`."""

import functools

from torch import nn

from rocotorch.applications.text import background, scaling, schedules
from rocotorch.applications.text.ink_step import InkStep
from rocotorch.applications.text.ink_threshold import InkThreshold
from rocotorch.applications.text.reliability import Ink
from rocotorch.applications.text.starts import FromGaussian, FromStrokes
from rocotorch.common.choices import DEFAULT_STARTS
from rocotorch.pictures.colour import Grey, NoiseInGrey, ink_colour
from rocotorch.unrolled.assembly import LayerDefaults
from rocotorch.unrolled.plan import Plan
from rocotorch.unrolled.priors.denoisers import inverse_variance_weighted
from rocotorch.unrolled.scalings import Scaling
from rocotorch.unrolled.settings import Settings
from rocotorch.unrolled.steps.lifted import LiftedStep
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep
from rocotorch.unrolled.steps.tangent import TangentStep

# Through a dozen thresholds, the exact gradient is dominated by the few samples that are about to
# switch to another kernel. Training therefore shrinks it from layer to layer.
GRADIENT_DECAY = 0.8


def check(settings: Settings) -> None:
    """Refuse the options that the presets for text replace."""
    if settings.n_kernels or settings.edges or settings.standardize or settings.grey:
        raise ValueError(
            f"preset={settings.preset!r} finds one kernel, and has its own scaling, colours and "
            "prior; leave out n_kernels, standardize, grey and prior='edges'"
        )


def plan(settings: Settings) -> Plan:
    """Fit the background, and start from a Gaussian kernel or, for signed taps, from strokes."""
    check(settings)
    signed, domain = not settings.nonnegative_kernel, Grey(ink_colour)
    units = functools.partial(scaling.ink_on_background, signed_kernel=signed)
    scaled = Scaling.of(settings, units, NoiseInGrey(domain, background.noise), scaling.ink_height)
    runs = settings.starts or (DEFAULT_STARTS if signed else 1)
    first = FromStrokes(runs) if signed else FromGaussian(runs)
    return Plan(settings.form, scaled, domain, first, Ink(settings), tiled=not signed)


def defaults(settings: Settings, prior: nn.Module | None = None) -> LayerDefaults:
    """ρ rises from the first layer to the last, as `schedules` says."""
    first, last = schedules.RHO_RANGE[not settings.nonnegative_kernel]
    step = {"tangent": InkStep, "preconditioned": PreconditionedStep}.get(
        settings.method, LiftedStep
    )
    depth = 24 if settings.nonnegative_kernel else 16  # signed taps have better starts
    return LayerDefaults(
        first,
        last / first,
        step,
        InkThreshold,
        depth,
        inverse_variance_weighted,
        GRADIENT_DECAY,
        (TangentStep,),
    )
