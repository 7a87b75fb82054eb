"""Following a network from layer to layer: its ADMM residuals, and stopping at a tolerance."""

import warnings
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from rocotorch.core import bank, lifted
from rocotorch.core.proximal import nonzero, norms, per_sample, totals
from rocotorch.results.result import Result
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.selection import best_rows

if TYPE_CHECKING:
    from rocotorch.unrolled.network import Network


@torch.no_grad()
def record(network: "Network", state: Iterate) -> dict[str, Tensor]:
    """What `Network.history` returns, from the first iterate."""
    state = state._replace(storage=lifted.Dense)  # the primal residual needs Z itself
    rows, lacking = [], set()
    for layer, rho in zip(network.layers, network.rho_by_layer().tolist(), strict=True):
        before, state = state, layer(state)
        misfit, weight = norms(state.residual()), state.data.inverse_data_weight
        sparsity = totals(bank.normalized(*state.as_bank())[0].abs())
        objective = sparsity + (weight > 0) * misfit.square() / (2 * nonzero(weight))
        rows.append({"rho": torch.full_like(misfit, rho), "misfit": misfit, "objective": objective})
        if (residuals := layer.stages.step.residuals(before, state)) is None:
            lacking.add(type(layer.step).__name__)
        else:
            rows[-1] |= {"primal_residual": residuals[0], "dual_residual": rho * residuals[1]}
    if lacking:
        warnings.warn(
            f"{' and '.join(sorted(lacking))} has no ADMM residuals, so the history has only rho, "
            "misfit and objective; for the residuals, use method='preconditioned' or 'paper'",
            stacklevel=4,
        )
    best, unit = best_rows(state, network.plan.selection.cost), state.source.unit.flatten().abs()
    names = [name for name in rows[0] if all(name in row for row in rows)]
    columns = {name: torch.stack([row[name][best] for row in rows]) for name in names}
    return {name: values if name == "rho" else unit * values for name, values in columns.items()}


def solve_to_tolerance(network: "Network", state: Iterate, tol: float) -> Result[Tensor]:
    """Each sample's result at the first layer that changes its x by less than `tol`."""
    plan, result = network.plan, None

    def signal(state: Iterate) -> Tensor:
        return plan.selection.answer(state, plan.form.geometry).rescaled().signal.detach()

    x = signal(state)
    running = torch.ones(len(x), dtype=torch.bool, device=x.device)
    for count, layer in enumerate(network.layers, 1):
        before, state = state, layer(state)
        previous, x = x, signal(state)
        # The first layer may leave the start as it is, before the duals have built up.
        converged = (norms(x - previous) < tol * norms(x)) & (count > 1)
        stops = running & (converged | (count == len(network.layers)))
        if stops.any():
            latest = replace(plan.result(before, state, not network.training), converged=converged)
            result = latest if result is None else _merged(stops, latest, result)
            running = running & ~stops
        if not running.any():
            break
    assert result is not None
    return result


def _merged(mask: Tensor, new: Result[Tensor], old: Result[Tensor]) -> Result[Tensor]:
    """The `new` result for the samples in `mask`, and the `old` one for the others."""
    changed: dict[str, Any] = {}
    for field in fields(Result):
        a, b = getattr(new, field.name), getattr(old, field.name)
        if isinstance(a, Tensor):
            changed[field.name] = torch.where(per_sample(mask, a), a, b)
        elif isinstance(a, np.ndarray):
            changed[field.name] = np.where(mask.cpu().numpy(), a, b)
    return replace(old, **changed)
