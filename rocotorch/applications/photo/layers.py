"""The layers for photographs: `preset="photo"`, which sets `grey` and `frames`."""

from dataclasses import replace

from rocotorch.applications.photo.reliability import Frame
from rocotorch.noise import level
from rocotorch.pictures.colour import Grey, NoiseInGrey
from rocotorch.pictures.frames import FrameScaling, from_frame
from rocotorch.unrolled import assembly, scalings
from rocotorch.unrolled.plan import Plan
from rocotorch.unrolled.settings import Settings

defaults = assembly.defaults


def plan(settings: Settings) -> Plan:
    """Iterate on the mean of the channels. With `frames`, allow for what cameras add."""
    if not settings.frames:
        plain, grey = assembly.plan(settings), Grey()
        noise = plain.scaling.noise
        scaling = replace(
            plain.scaling, noise=NoiseInGrey(grey, noise) if callable(noise) else noise
        )
        return replace(plain, scaling=scaling, domain=grey)
    grey = Grey(refills=1)
    estimate = NoiseInGrey(grey, level.from_curvature)
    scaling = FrameScaling.of(
        settings, scalings.about_the_mean, estimate, scalings.one_deviation, srgb=settings.srgb
    )
    return Plan(settings.form, scaling, grey, from_frame, Frame(), tiled=True)
