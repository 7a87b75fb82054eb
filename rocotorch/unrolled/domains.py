"""What the iteration works on: the data's values, or its gradients."""

from dataclasses import dataclass

from rocotorch.core import bank
from rocotorch.core.edges import differenced, integrated
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry
from rocotorch.unrolled.iterate import Iterate


class Values:
    """The data as it is. The other domains override both methods."""

    def enter(self, data: Observation, geometry: Geometry) -> Observation:
        """The data that the layers see."""
        return data

    def leave(self, answer: Iterate) -> Iterate:
        """The answer for the data as it came."""
        return answer


@dataclass(frozen=True)
class Gradients(Values):
    """The differences between neighbours, which are sparse in a picture with sharp edges."""

    nonnegative: bool  # of the picture; its gradients have both signs

    def enter(self, data: Observation, geometry: Geometry) -> Observation:
        return differenced(data, geometry)

    def leave(self, answer: Iterate) -> Iterate:
        if not answer.form.nonnegative_kernel:
            answer = answer.with_bank(*bank.signed(*answer.as_bank(), "largest"))
        data = answer.source.data
        signal, kernel = integrated(answer.factors, data, answer.form.geometry)
        signal = signal.relu() if self.nonnegative else signal
        return answer._replace(signal=signal, kernel=kernel, data=data, baseline=None)
