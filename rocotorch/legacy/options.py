"""`caution` and `peak_range`: two options of `UnrolledROCO` that the older networks use."""

import warnings
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from rocotorch.core.operators import Geometry
from rocotorch.results.status import FitWarning
from rocotorch.unrolled import inputs
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.selection import Selection


class Cautious(Selection):
    """Another selection, with less weight on a blind answer the fewer samples it rests on."""

    def __init__(self, inner: Selection, caution: float) -> None:
        self.inner, self.caution = inner, caution
        self.sign, self.moves_kernel = inner.sign, inner.moves_kernel

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        return self.inner.answer(state, geometry)

    def status(self, answer: Iterate) -> np.ndarray:
        return self.inner.status(answer)

    def noise(self, answer: Iterate) -> Tensor:
        return self.inner.noise(answer)

    def trust(self, answer: Iterate) -> Tensor | None:
        weight = self.inner.trust(answer)
        if answer.source.kernel is not None:
            return weight
        samples = answer.source.data.seen.sum(answer.form.geometry.axes, keepdim=True)
        return samples / (samples + self.caution) * (1 if weight is None else weight)


def check_peak_range(y: Tensor, peak_range: Sequence[float] | None) -> None:
    """Warn if the input's peak lies outside the range that a network was trained on."""
    if peak_range and (peak := inputs.largest(y)) and not peak_range[0] <= peak <= peak_range[1]:
        warnings.warn(
            f"this network was trained on blurred pictures in [0, 1], but the input peaks at "
            f"{peak:.2g}; rescale it, or use pretrained('digits'), which takes any scale",
            FitWarning,
            stacklevel=4,
        )
