"""Which of a file's axes are deconvolved, which share a kernel, and which are separate problems."""

from argparse import Namespace
from typing import Any, NamedTuple

from rocotorch.io import Recording

_MOST_COLOURS = 4  # a last axis this short is likelier to be colours than samples


class Arrangement(NamedTuple):
    """The role of each axis of a file's array."""

    problems: list[int]
    shared: list[int]  # one axis at most
    space: list[int]
    sensors: bool = False  # whether the shared axis shares the signal, rather than the kernel

    @property
    def order(self) -> list[int]:
        """The order of axes that `deconvolve` expects."""
        return self.problems + self.shared + self.space

    @property
    def shared_axis(self) -> dict[str, Any]:
        """The `channel_axis` or `sensor_axis` argument, for data whose axes are in `order`."""
        name = "sensor_axis" if self.sensors else "channel_axis"
        return {name: len(self.problems)} if self.shared else {}

    def describe(self, letters: str) -> str:
        """The roles in words, using the file's own letters for its axes where it has them."""

        def named(axes: list[int]) -> str:
            known = [letters[a] if letters and letters[a] != "Q" else str(a) for a in axes]
            return f"{'axis' if len(axes) == 1 else 'axes'} {', '.join(known)}"

        parts = {
            "along": self.space,
            f"one {'signal' if self.sensors else 'kernel'} for all of": self.shared,
            "one each for": self.problems,
        }
        return "; ".join(f"{words} {named(axes)}" for words, axes in parts.items() if axes)


def arrange(source: Recording, ndim: int, arguments: Namespace) -> Arrangement:
    """Give each axis a role, from the command's flags or else from what the file says."""
    axes, sensors = arguments.axis, arguments.sensor_axis is not None
    if sensors and arguments.channel_axis is not None:
        raise ValueError("give --channel-axis or --sensor-axis, but not both")
    channel = arguments.sensor_axis if sensors else arguments.channel_axis
    shape = source.values.shape
    letters = source.axes or "Q" * len(shape)
    for axis in [*(axes or []), *([] if channel is None else [channel])]:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"it has no axis {axis}; its shape is {shape}")
    channel = source.channel_axis if channel is None else channel
    shared = [] if channel is None else [channel % len(shape)]
    free = [axis for axis in range(len(shape)) if axis not in shared]
    space = [axis % len(shape) for axis in axes] if axes else _default_space(source, free, ndim)
    if len(set(space) - set(shared)) != ndim or len(space) != ndim:
        raise ValueError(
            f"the kernel has {ndim} axes and the data has shape {shape} {source.axes}; give one "
            "--kernel-size entry, and one --axis, for each axis to deconvolve"
        )
    problems = [axis for axis in free if axis not in space]
    # Frames and scan lines come from one instrument, but each wavelength has its own blur.
    alike = [axis for axis in problems if letters[axis] != "C"]
    if (
        source.kind in ("tiff", "mat", "fits")
        and not (shared or arguments.n_kernels)
        and (len(alike) == 1 or "T" in letters)
    ):
        shared = alike[:1]
    return Arrangement([axis for axis in problems if axis not in shared], shared, space, sensors)


def _default_space(source: Recording, free: list[int], ndim: int) -> list[int]:
    shape, letters = source.values.shape, source.axes or "Q" * source.values.ndim
    if ndim == 1 and "T" in letters:
        return [letters.index("T")]
    if ndim == 1 and source.time:  # the axis that is as long as the clock
        timed = [axis for axis in free if shape[axis] == len(source.time[1])]
        if timed:
            return timed[-1:]
    if ndim == 1 and source.kind == "mat" and len(free) == 2:
        return [max(free, key=shape.__getitem__)]  # MATLAB has no rule, so take the longer
    space = [a for a in free if letters[a] != "C" and (ndim > 1 or shape[a] > 1)][-ndim:]
    if (
        source.kind in ("npy", "npz", "hdf5", "mat")
        and space
        and shape[space[-1]] <= _MOST_COLOURS < max(shape)
    ):
        raise ValueError(
            f"its shape is {shape}, with a very short last axis; choose with --axis from "
            f"{', '.join(map(str, free))}, or set --channel-axis -1"
        )
    return space
