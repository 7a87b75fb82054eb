"""The layers of `preset="print"`: photographs of print, signs, labels and codes."""

from torch import Tensor, nn

from rocotorch.applications.text import ink_layers
from rocotorch.applications.text.print_prior import PrintPrior
from rocotorch.applications.text.print_step import PrintStep
from rocotorch.applications.text.reliability import Print
from rocotorch.common import checks
from rocotorch.core import window
from rocotorch.noise import level
from rocotorch.pictures import overlays
from rocotorch.pictures.colour import Grey, NoiseInGrey
from rocotorch.pictures.frames import FrameScaling, from_frame
from rocotorch.unrolled import scalings
from rocotorch.unrolled.assembly import LayerDefaults
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.plan import Plan
from rocotorch.unrolled.priors.denoisers import inverse_variance_weighted
from rocotorch.unrolled.settings import Settings
from rocotorch.unrolled.starts import with_kernel

_INITIAL_SIGMA = 1.5  # pixels; it does not depend on the window, so the network takes any window


def plan(settings: Settings) -> Plan:
    """Standardise the grey picture, without its padding. The prior handles the lighting."""
    ink_layers.check(settings)
    checks.two_axes(settings.kernel_size)
    grey = Grey(refills=1)
    scaling = FrameScaling.of(
        settings,
        _standardized,
        NoiseInGrey(grey, level.from_curvature),
        scalings.one_deviation,
        srgb=bool(settings.srgb),
        find_overlays=overlays.padding,
    )
    return Plan(settings.form, scaling, grey, _start, Print(), tiled=True)


def defaults(settings: Settings, prior: nn.Module | None = None) -> LayerDefaults:
    """The architecture of `pretrained("print")`."""
    return LayerDefaults(
        rho=1.0,
        rho_growth=1.0,
        step=lambda learn: PrintStep(),
        shrinkage=lambda learn: PrintPrior(),
        depth=10,
        denoise=inverse_variance_weighted,
    )


def _standardized(y: Tensor) -> scalings.Units:
    """The sign is kept, since a tone curve thickens dark ink and light ink differently."""
    units = scalings.about_the_mean(y)
    return units._replace(unit=units.unit.abs())


def _start(blank: Iterate, guess: Tensor | None) -> Iterate:
    """Start from y, with the guess or else a Gaussian as the kernel."""
    if guess is None:
        geometry = blank.form.geometry
        rows, columns = (
            window.places(size, blank.kernel) - origin
            for size, origin in zip(geometry.kernel_size, geometry.lag_zero, strict=True)
        )
        guess = (-(rows[:, None].square() + columns.square()) / (2 * _INITIAL_SIGMA**2)).exp()
    return with_kernel(from_frame(blank, None), guess.expand_as(blank.kernel))
