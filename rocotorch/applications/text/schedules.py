"""The scalars of the layers for ink, and how they change from the first layer to the last.

Each has two rows: for non-negative kernels, and for signed ones. A row holds values at equal steps
through the network. `benchmarks/text/schedules.py` fitted them, on MNIST's training digits, block
codes and rendered print.
"""

from typing import Any

from rocotorch.unrolled.blocks import Gains
from rocotorch.unrolled.iterate import Iterate

Table = dict[str, tuple[Any, Any]]

RHO_RANGE = (3.3, 1400.0), (3.7, 530.0)  # in the first layer and in the last
STEP: Table = {
    # The inverse filter's damping: a constant, and fractions of the noise's and the misfit's
    # variance.
    "damping": ((0.13, 0.0011, 0.0047, 0.005), (0.14, 0.0092, 0.014, 0.058)),
    "damping_by_noise": ((28, 14, 31, 30), (16, 100, 380, 700)),
    "damping_by_misfit": ((0.042, 0.015, 0.023, 0.28), (0.98, 0.012, 0.0066, 0.04)),
    # How much more the highest frequencies are damped than the lowest.
    "smoothing": ((0.11, 0.25, 0.22, 0.47), (0.058, 0.087, 0.19, 0.5)),
    "relaxation": ((1.8, 1.3, 0.87, 0.76), (1.9, 1.3, 1.1, 0.87)),
    "dual_weight": ((0.19, 0.58, 1, 1.2), (0.18, 0.27, 0.5, 0.79)),
    # What the filtered noise and the last layer's misfit add to the threshold.
    "threshold_by_noise": ((17, 4.8, 2.7, 2.2), (4.4, 0.61, 0.27, 0.58)),
    "threshold_by_misfit": ((0.0087, 0.82, 1.2, 0.85), (0.73, 1.4, 1.6, 0.85)),
    # The damping of the filter through which the kernel's step sees the misfit.
    "whitening": ((0.017, 0.0027, 0.033, 0.0018), (0.035, 0.074, 0.13, 0.39)),
    "whitening_by_noise": ((20, 19, 160, 770), (220, 2000, 3000, 1500)),
    # The kernel's step: its damping, more of it on faint taps, its length and its momentum.
    "ridge": ((0.11, 0.12, 0.39, 0.96), (0.0016, 0.00028, 0.00015, 0.00076)),
    "stiffness": ((2.5, 8, 15, 19), (7.4, 1.6, 0.85, 0.79)),
    "length": ((1.9, 1.3, 1.9, 2.1), (0.96, 1.4, 1.5, 1.9)),
    "momentum": ((0.15, 0.5, 0.79, 0.78), (0.096, 0.25, 0.61, 0.64)),
    # The fraction of the residual's mean that goes to the background's level.
    "offset": ((0.03, 0.19, 0.86, 0.84), (0.0057, 0.038, 0.14, 0.21)),
    # For a motion blur: the fraction of the highest tap that is cut off all, and the pull to the
    # centre.
    "faint": ((0.095, 0.0012, 0.00014, 7.5e-05), (1, 1, 1, 1)),
    "centring": ((8.8, 0.97, 0.26, 0.18), (1, 1, 1, 1)),
}
THRESHOLD: Table = {
    # The log odds of background against grey: at zero, and their fall with nearby ink and with
    # height.
    "background": ((12, 9.9, 8.2, 6.6), (8.4, 7.5, 7.7, 8.5)),
    "background_by_neighbours": ((30, 28, 21, 18), (19, 19, 19, 20)),
    "background_by_height": ((0.63, 1.7, 1.4, 0.96), (0.93, 1.4, 1.3, 1.2)),
    # The same for full ink.
    "ink": ((0.65, 5.8, 5.4, 4.7), (2.6, 3.5, 4.6, 4.5)),
    "ink_by_neighbours": ((11, 9.8, 11, 11), (2.7, 5.1, 6.5, 9)),
    "ink_by_height": ((0.18, 2.4, 1.5, 1.2), (0.98, 1.2, 1.1, 0.88)),
    # How much rarer grey becomes when the last layer found little of it, as in a bar code.
    "two_levels": ((0.34, 1.8, 1.4, 1.5), (0.048, 0.032, 0.027, 0.028)),
    # How far grey moves toward its neighbours, for each unit of the threshold.
    "grey_smoothing": ((1.2, 0.88, 1.4, 1.4), (2, 2.2, 1.2, 0.21)),
    # The weight of dark grey, beside full ink, in the ink's new level; and a factor on that level.
    "level_by_grey": ((0.035, 0.45, 0.21, 0.076), (0.012, 0.04, 0.033, 0.012)),
    "level_growth": ((0.41, 1, 1, 1), (0.81, 1.2, 1.1, 1)),
}


class Schedule(Gains):
    """A table's scalars, each with a factor that can be learned."""

    def __init__(self, table: Table, learn: bool) -> None:
        super().__init__(len(table), learn)
        self.table = table

    def at(self, state: Iterate) -> dict[str, Any]:
        """This layer's values, by name."""
        row = 0 if state.form.nonnegative_kernel else 1
        typical = [_between(rows[row], state.progress) for rows in self.table.values()]
        return dict(zip(self.table, self(typical, state.signal), strict=True))


def _between(values: Any, progress: float) -> Any:
    """Geometric interpolation, with the first value at 0 and the last at 1."""
    place = progress * (len(values) - 1)
    i = min(int(place), len(values) - 2)
    return values[i] * (values[i + 1] / values[i]) ** (place - i)
