"""The status of an answer, and the warnings that carry it."""

import enum
from typing import Any

import numpy as np

# Savings for each tap, in twice the nats. On spikes from easy to hopeless, nearly all right kernels
# save more than the second, and nearly all wrong ones less.
_NOT_SPARSE, _IDENTIFIED = 1.5, 8
_COLOURED = 0.1  # for each sample; filtered noise that saves less is white


class Status(enum.Enum):
    """Why an answer can or cannot be trusted. Each member has a `cause` and a `cure`.

    `OK` and `SHARP` are reliable, and the others are not.

    Example:
        >>> Status.TRUNCATED.cure
        'try a larger kernel_size'
    """

    cause: str
    cure: str

    OK = ("the checks found nothing wrong", "")
    SHARP = ("no blur was found, so the picture comes back as it was", "")
    NOT_CONVERGED = ("the solve did not converge", "raise max_iter")
    NOT_EXACT = (
        "the solve did not converge, as no sparse fit is exact",
        "use noise='auto', or check boundary and kernel_size",
    )
    NO_SIGNAL = (
        "nothing in y stands out from its noise",
        "record for longer, or check that the sign constraints suit the data",
    )
    NOT_SPARSE = (
        "y is described no better by sparse events than as filtered noise",
        "for a picture use preset='photo' or 'text', for an offset or a drift set baseline, "
        "and otherwise pass a known kernel",
    )
    AMBIGUOUS = (
        "the data does not single out one kernel",
        "give it more data or another kernel_size, or pass a known kernel",
    )
    TRUNCATED = ("the kernel runs into the edge of its window", "try a larger kernel_size")
    WEAK_BLUR = (
        "the evidence for this blur is weak, so the answer stays near the input",
        "use a larger crop with strong edges, check kernel_size, or pass a known kernel",
    )
    CHANNELS_DIFFER = (
        "the channels do not share one blur",
        "solve each channel on its own, without channel_axis",
    )
    UNCHECKED = (
        "this network has no reliability check",
        "set a preset, or use Deconvolve or deconvolve",
    )
    DUPLICATE_KERNELS = ("two of the kernels are copies of one shape", "lower n_kernels")
    UNUSED_KERNEL = ("one of the kernels explains next to nothing", "lower n_kernels")
    SECOND_SHAPE = (
        "the events have more than one shape",
        "set n_kernels to their number, or to 'auto'",
    )
    BLUR_REMAINS = (
        "the picture has more blur than the kernel that was found explains",
        "try another kernel_size, or a crop with strong edges; defocus may be the cause",
    )
    KERNEL_MIRRORED = (
        "the known kernel fits better when it is mirrored",
        "flip it along every axis, as conv2d and filter2D correlate rather than convolve",
    )
    KERNEL_OFFSET = (
        "the known kernel seems to carry an offset",
        "subtract its background, so that it falls to zero at its rim",
    )
    KERNEL_OFF_CENTRE = (
        "the known kernel lies off the centre of its window",
        "centre it, with fftshift if it is stored for an FFT",
    )
    KERNEL_TOO_WIDE = (
        "the known kernel is wider than the blur in the data",
        "check its pixel size or sample rate, or pass it as initial_kernel",
    )
    KERNEL_MISFIT = (
        "the known kernel is not the one that blurred the data",
        "pass it as initial_kernel, or leave it out",
    )
    UNEVEN_NOISE = (
        "a stretch of the data is far noisier than the rest, or holds an artefact",
        "look at y less the reconstruction, and set that stretch to NaN",
    )
    NOT_INK = (
        "the picture is not ink on a plain background, or its blur was not found",
        "for a photograph use pretrained('print') or 'photo-fast'; or check kernel_size",
    )
    CLUTTERED = (
        "coloured noise or artefacts look like the events, so the list is in doubt",
        "look at the baseline and the outliers, and filter the data or set bad stretches to NaN",
    )
    ECHO = (
        "fainter events follow the others at one lag, as an echo or a lobe beyond the window would",
        "try a kernel_size that holds both",
    )
    INTERLACED = (
        "the odd and the even lines differ, as in interlaced video, so it comes back as it was",
        "deinterlace it, or pass one field, y[::2]",
    )

    UNEVEN_BLUR = (
        "part of the picture is sharp and part is blurred, so no one kernel explains it",
        "crop the blurred part, and deblur that alone",
    )
    POOR_FIT = (
        "the answer does not fit the picture, so much of it stays near the input",
        "try a larger kernel_size, or another network: 'print' for photographs of print",
    )

    def __new__(cls, cause: str, cure: str) -> "Status":
        member = object.__new__(cls)
        member._value_, member.cause, member.cure = len(cls.__members__), cause, cure
        return member

    @property
    def reliable(self) -> bool:
        """Whether an answer with this status can be trusted."""
        return self in (Status.OK, Status.SHARP)

    @property
    def message(self) -> str:
        """The cause and the cure, as one line."""
        return f"{self.cause}; {self.cure}" if self.cure else self.cause

    def __repr__(self) -> str:
        return str(self)


def by_saving(for_each_tap: float, colour: float) -> Status:
    """The status of a sparse answer, from its saving in description length over filtered noise.

    `colour` is what filtered noise saves over white noise, for each sample.
    """
    if not for_each_tap >= _NOT_SPARSE:
        return Status.NOT_SPARSE if colour > _COLOURED else Status.NO_SIGNAL
    return Status.AMBIGUOUS if for_each_tap < _IDENTIFIED else Status.OK


class ConvergenceWarning(UserWarning):
    """The solver stopped before meeting its stopping rule.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)  # raise it instead
    """


class FitWarning(UserWarning):
    """The solver finished, but its answer is unreliable; or input does not suit a network.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FitWarning)  # raise it instead
    """


def first_met(tests: dict[Status, Any]) -> np.ndarray:
    """For each sample, the first status whose test it meets; or else `OK`."""
    return np.select([met.cpu().numpy() for met in tests.values()], list(tests), Status.OK)  # type: ignore[call-overload]
