"""The layers for sparse events: `preset="spikes"`, `starts` and `n_kernels`."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor, nn

from rocotorch.applications.events import layer_reliability
from rocotorch.applications.events.sparse_step import SparseStep
from rocotorch.core import proximal
from rocotorch.core.operators import Geometry
from rocotorch.unrolled import assembly, scalings, starts, windows
from rocotorch.unrolled.assembly import LayerDefaults
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.plan import Plan
from rocotorch.unrolled.priors.threshold import FirmThreshold
from rocotorch.unrolled.selection import Selection, best_run
from rocotorch.unrolled.settings import Settings
from rocotorch.unrolled.steps.lifted import LiftedStep
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep
from rocotorch.unrolled.steps.tangent import TangentStep

_FINAL_SHARPNESS = 8.0  # nearly a hard threshold


@dataclass(frozen=True)
class Sparsest(Selection):
    """The run with the shortest description, with a check of whether it is sparse."""

    noise_is_given: bool
    is_checked: bool  # a picture whose gradients are sparse has none
    moves_kernel = lists_events = True

    def answer(self, state: Iterate, geometry: Geometry) -> Iterate:
        state = best_run(state)
        faint = proximal.per_sample(state.noise, state.signal) + 1e-6  # below it, x is set to zero
        keep = proximal.firm(state.signal.square(), faint, _FINAL_SHARPNESS)
        state = state._replace(signal=state.signal * keep)
        return state if state.form.held_kernel else windows.cropped(state, geometry)

    def status(self, answer: Iterate) -> np.ndarray:
        return layer_reliability.status_of(answer) if self.is_checked else super().status(answer)

    def noise(self, answer: Iterate) -> Tensor:
        return answer.source.noise if self.noise_is_given else answer.noise


def plan(settings: Settings) -> Plan:
    """Several runs from the strongest windows of y, of which the sparsest is selected."""
    plain = assembly.plan(settings)
    scaling = replace(
        plain.scaling,
        units=plain.scaling.units if settings.standardize else scalings.centred,
        noise=scalings.left_to_the_steps if settings.noise == "auto" else settings.noise,  # type: ignore[arg-type]
        height=scalings.typical_height,
    )
    return replace(
        plain,
        scaling=scaling,
        first=starts.FromWindows(settings.starts or 1, settings.n_kernels),
        selection=Sparsest(settings.noise not in ("auto", 0), is_checked=not settings.edges),
    )


def defaults(settings: Settings, prior: nn.Module | None = None) -> LayerDefaults:
    """The default parts, which were chosen on the paper's spike trials."""
    firm = functools.partial(FirmThreshold, 8.0)
    if settings.method == "preconditioned":
        return LayerDefaults(1.0, 1.0, PreconditionedStep, firm, 30)
    if settings.method != "tangent":
        return LayerDefaults(2.0, 8.0, LiftedStep, functools.partial(FirmThreshold, 1.5), 100)
    if getattr(prior, "fits_kernel", False):
        return LayerDefaults(1.6, 25.0, lambda learn: TangentStep(), firm, 30)
    return LayerDefaults(1.6, 25.0, SparseStep, firm, 30)
