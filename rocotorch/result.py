"""What a solve returns."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Array = TypeVar("Array")


@dataclass(frozen=True)
class Result(Generic[Array]):
    """A deconvolution. The last four fields hold one value per problem.

    Attributes:
        signal: The recovered x, in y's shape.
        kernel: The recovered h, shaped `(*problems, *kernel_size)`.
        reconstruction: The fit to y: x ∗ h plus the baseline. Under an open boundary it includes
            what x contributes from beyond the edges. It fills in missing samples.
        baseline: In y's shape; zero unless one was asked for.
        noise: The noise's standard deviation, as given or as estimated.
        residual: ‖y − reconstruction‖ / ‖y‖.
        iterations: The iterations of the run that gave the answer.
        converged: Whether the solver met its stopping rule.
    """

    signal: Array
    kernel: Array
    reconstruction: Array
    baseline: Array
    noise: Array
    residual: Array
    iterations: Array
    converged: Array


class ConvergenceWarning(UserWarning):
    """The solver stopped before meeting its stopping rule."""


class FitWarning(UserWarning):
    """The solver finished, but the answer suggests that the options do not suit the data."""
