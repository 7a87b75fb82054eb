"""Trails of ever fainter atoms, by which a fit can be exact without being right.

The kernel turns a geometric sequence at one of its roots into zeros. So a wrong kernel can fit with
a trail behind each true atom, and the right one with a trail in place of an atom at an open edge.
"""

import numpy as np

from rocotorch.applications.events.sparse.problem import Candidate, Problem
from rocotorch.cpu.atoms import Estimate, matches

# Under 1% of Gaussian atoms are below this fraction of the highest.
_TRAIL_ATOM, _MOST_TRAIL_ATOMS = 1e-3, 0.1
# Fraction of the typical peak; a polish may leave this much of a trail unfitted.
_NEARLY_EXACT = 3e-5
_MOST_ENTRIES = 250_000  # of the dense system; in longer data, one trail hardly changes the score


def _strong(estimate: Estimate) -> np.ndarray:
    heights = np.abs(estimate.signal)
    return heights > _TRAIL_ATOM * heights.max()


def are_present(candidate: Candidate) -> bool:
    """Whether far more of the candidate's atoms are faint than chance allows."""
    atoms = candidate.outcome.atoms
    return bool(atoms - _strong(candidate.estimate).sum() > 1 + _MOST_TRAIL_ATOMS * atoms)


def replaced_by_edge_atoms(problem: Problem, candidate: Candidate) -> Estimate | None:
    """The least-squares fit without the faint atoms, and with all that are only partly in view.

    The polish moves one atom at a time, and cannot make this exchange. Returns None if there is no
    edge, or if the data is too noisy or too long for a trail to matter.
    """
    if candidate.outcome.noise > _NEARLY_EXACT or problem.geometry.circular:
        return None
    flat, estimate = problem.flat, candidate.estimate.copy()
    in_view = matches(np.sign(flat.seen), np.ones_like(estimate.kernel), flat)
    edge = (in_view > 0) & (in_view < len(estimate.kernel))
    support = np.flatnonzero(edge | _strong(estimate))
    if not edge.any() or len(flat.y) * len(support) > _MOST_ENTRIES:
        return None
    atoms = np.zeros((len(flat.y), len(support)))
    atoms[support + flat.offsets[:, None], np.arange(len(support))] = estimate.kernel[:, None]
    estimate.signal[:] = 0
    heights = np.linalg.lstsq(flat.seen[:, None] * atoms, problem.residual(estimate), rcond=None)[0]
    estimate.signal[support] = heights
    return estimate
