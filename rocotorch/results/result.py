"""What a solve returns."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from rocotorch.common.arrays import as_array
from rocotorch.results import events

Array = TypeVar("Array")


@dataclass(frozen=True)
class Result(Generic[Array]):
    """A deconvolution. The fields from `noise` to `status` hold one value per problem.

    Attributes:
        signal: The recovered x, in y's shape.
        kernel: The recovered h, shaped `(*problems, *kernel_size)`.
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

    def events(self) -> dict[str, np.ndarray]:
        """One row for each spike or star of a sparse signal, as columns of one length.

        Samples of the signal that the kernel cannot tell apart are one event.

        Returns:
            `problem` (counted in row-major order) and `channel`; `position_0`, and `position_1`
            and `position_2` as there are axes, in samples, where a pixel's centre is a whole
            number; `amplitude`, in the signal's units; and `snr`, the amplitude over its deviation.

        Example:
            >>> import rocotorch as rt
            >>> y = rt.convolve([0, 0, 0, 5, 0, 0, 0, 0, 2, 0, 0, 0], [1, 3, 1])
            >>> table = rt.deconvolve(y, kernel=[1, 3, 1]).events()
            >>> table["position_0"], table["amplitude"].round(3)
            (array([3., 8.]), array([5., 2.]))
        """
        kernels = as_array(self.kernel)
        kernels = kernels.reshape(-1, *kernels.shape[as_array(self.converged).ndim :])
        parts = (self.signal, self.reconstruction, self.baseline)
        signal, fit, baseline = (self.by_problem(part) for part in parts)
        noise = as_array(self.noise).reshape(-1)
        return events.table(signal, kernels, fit - baseline, noise)

    def by_problem(self, values: Any) -> np.ndarray:
        """Values in y's shape, as a NumPy array of shape `(problems, channels, *space)`."""
        problems, array = as_array(self.converged).shape, as_array(values)
        ndim = as_array(self.kernel).ndim - len(problems)
        if self.channel_axis is not None:
            array = np.moveaxis(array, self.channel_axis, -ndim - 1)
        return array.reshape(int(np.prod(problems)), -1, *array.shape[-ndim:])
