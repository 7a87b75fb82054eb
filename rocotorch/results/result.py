"""What a solve returns."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import ndimage

from rocotorch.common.arrays import as_array
from rocotorch.core.operators import Geometry
from rocotorch.results import measurement

Array = TypeVar("Array")
_NAMED = 3  # regions in a message


@dataclass(frozen=True)
class Result(Generic[Array]):
    """A deconvolution. The fields from `noise` to `status` hold one value per problem.

    Attributes:
        signal: The recovered x, in y's shape. With `n_kernels` it is `(*problems, K, *space)`, and
            `sensor_axis` takes that axis away.
        kernel: The recovered h, shaped `(*problems, K, S, *kernel_size)`. The K axis is there only
            with `n_kernels`, and the S axis only with `sensor_axis`.
        reconstruction: The fit to y: x ∗ h plus the baseline. Under an open boundary it includes
            what x contributes from beyond the edges. It fills in missing samples.
        baseline: In y's shape; zero unless one was asked for.
        noise: The noise's standard deviation, as given or as estimated.
        residual: ‖y − reconstruction‖ / ‖y‖, over the samples that were fitted.
        iterations: The iterations of the run that gave the answer.
        converged: Whether the solver met its stopping rule. That does not make the answer right.
        reliable: Whether the answer passed the checks that need no truth.
        status: The `Status` that says why not; for several problems, a NumPy array of them.
        outliers: In y's shape: true at the samples that the fit set aside as outliers.
        channel_axis: The axis of y whose slices share a kernel, if any.
        sensor_axis: The axis of y whose slices share the signal, if any.
        n_kernels: The length of the K axis, if there is one.
        route: A short name for the way that the answer was reached; one for each problem.
        misfit: What `events` takes as the noise: y − reconstruction, less any clutter, and NaN
            where a sample was not fitted. Pictures have None.
        geometry: The kernel's size, the boundary and the origin.
        known_kernel: Whether the kernel was given.

    Example:
        >>> import rocotorch as rt
        >>> result = rt.deconvolve(rt.data.synthetic(800, 10, snr=20, seed=0).y, 10)
        >>> bool(result.reliable), result.status
        (True, Status.OK)
    """

    signal: Array
    kernel: Array
    reconstruction: Array
    baseline: Array
    noise: Array
    residual: Array
    iterations: Array
    converged: Array
    reliable: Array = None  # type: ignore[assignment]
    status: Any = None
    outliers: Array = None  # type: ignore[assignment]
    channel_axis: int | None = None
    sensor_axis: int | None = None
    n_kernels: int | None = None
    route: Any = None
    misfit: Array | None = None
    geometry: Geometry | None = None
    known_kernel: bool = False

    def events(self) -> dict[str, np.ndarray]:
        """One row for each spike or star of a sparse signal, as columns of one length.

        Samples of the signal that the kernel cannot tell apart are one event. All events are then
        refitted together, at fractional positions, by weighted nonlinear least squares. A dense
        2D or 3D signal keeps the solver's values, with errors that ignore any overlap.

        Returns:
            `problem` (counted in row-major order) and `channel`; `position_0`, and `position_1`
            and `position_2` as there are axes, in samples, where a pixel's centre is a whole
            number; `amplitude`, in the signal's units; and `snr`, the amplitude over its deviation.
            With `n_kernels`, `kernel` says whose event it is. `amplitude_error` and
            `position_error_0`, … are standard errors, widened by the local misfit.
            `peak_position_0`, … is where the event's kernel has its largest magnitude.

        Example:
            >>> import rocotorch as rt
            >>> y = rt.convolve([0, 0, 0, 5, 0, 0, 0, 0, 2, 0, 0, 0], [1, 3, 1])
            >>> table = rt.deconvolve(y, kernel=[1, 3, 1]).events()
            >>> table["position_0"].round(3), table["amplitude"].round(3)
            (array([3., 8.]), array([5., 2.]))
        """
        return self.events_of(slice(None))

    def events_of(self, problems: slice) -> dict[str, np.ndarray]:
        """`events` for a slice of the problems, which it numbers from zero."""
        signals, kernels = self.as_bank()
        model = self.by_problem(self.reconstruction) - (baseline := self.by_problem(self.baseline))
        misfit = 0 * model if self.misfit is None else self.by_problem(self.misfit)
        shape = *signals.shape[:2], -1, *signals.shape[3:]
        parts = (
            signals,
            kernels,
            model.reshape(shape),
            misfit.reshape(shape),
            as_array(self.noise).ravel(),
        )
        table = measurement.table(
            [measurement.Fit(*each) for each in zip(*parts, strict=True)][problems],
            self.geometry or Geometry(kernels.shape[3:]),
            self.known_kernel or self.misfit is None,
            has_baseline=bool(baseline.any()),
        )
        return {k: v for k, v in table.items() if k != "kernel" or self.n_kernels is not None}

    @property
    def _ndim(self) -> int:
        """How many axes were deconvolved."""
        leading = (self.n_kernels is not None) + (self.sensor_axis is not None)
        return as_array(self.kernel).ndim - as_array(self.converged).ndim - leading

    def as_bank(self) -> tuple[np.ndarray, np.ndarray]:
        """The `(problems, channels, K, *space)` signals and `(problems, K, S, *size)` kernels."""
        kernels, count, ndim = as_array(self.kernel), self.n_kernels or 1, self._ndim
        problems = as_array(self.converged).size
        kernels = kernels.reshape(problems, count, -1, *kernels.shape[-ndim:])
        if self.n_kernels is None and self.sensor_axis is None:
            return self.by_problem(self.signal)[:, :, None], kernels
        signal = as_array(self.signal)
        return signal.reshape(problems, 1, count, *signal.shape[-ndim:]), kernels

    def by_problem(self, values: Any) -> np.ndarray:
        """Rearrange values in y's shape into `(problems, channels or sensors, *space)`."""
        array, ndim = as_array(values), self._ndim
        for axis in (self.channel_axis, self.sensor_axis):
            array = array if axis is None else np.moveaxis(array, axis, -ndim - 1)
        return array.reshape(as_array(self.converged).size, -1, *array.shape[-ndim:])


def where(mask: np.ndarray) -> str:
    """The largest regions of a mask, written as the slices that hold them."""
    boxes = ndimage.find_objects(ndimage.label(mask)[0])
    boxes.sort(key=lambda box: -mask[box].size)
    named = [", ".join(f"{part.start}:{part.stop}" for part in box) for box in boxes[:_NAMED]]
    rest = f" and {len(boxes) - _NAMED} smaller places" if len(boxes) > _NAMED else ""
    return ", ".join(f"[{each}]" for each in named) + rest
