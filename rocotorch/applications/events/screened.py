"""The wrapper around every solver of sparse events: remove artefacts, solve, and check the fit."""

from dataclasses import replace

import numpy as np

from rocotorch.applications.events import check, decluttering
from rocotorch.applications.events.decluttering import Solver
from rocotorch.applications.events.sparse import background
from rocotorch.noise import artefacts
from rocotorch.noise.artefacts import Artefacts
from rocotorch.results.events import is_blob
from rocotorch.results.status import Status
from rocotorch.solver.solution import Solution, Task

# A real event's peak is predicted from its flanks to within these; a narrow star's only roughly.
_SIGMAS, _PEAK_ERROR = 6, {1: 0.5, 2: 3, 3: 3}


_GROSS_ERROR = 100  # standard deviations; photon noise under the brightest stars stays below this


def solve(solver: Solver, task: Task, compares: bool = True, checks: bool = True) -> Solution:
    """Run `solver` on the data without its artefacts, and give the answer the status of `check`.

    A route `compares` if it is cheap and sparse enough for rival fits to be ranked by their
    description length. The others take every suspected artefact for a real one. Without `checks`,
    the answer is not tested for clutter, and keeps the solver's own status.
    """
    y, options = task.y, task.options
    if options.noise == 0 or not task.has_signal:
        return solver(task)

    def without(found: Artefacts, task: Task) -> Solution:
        return _put_back(solver(task._replace(y=found.removed_from(y))), found)

    plain, suspected = artefacts.screen(y, options.geometry, bool(options.baseline))
    if options.baseline == "smooth" and options.kernel_prior == "free":
        wanders = background.wanders(suspected.removed_from(y), options.kernel_size)
        options = replace(options, baseline="wandering" if wanders else "smooth")
        task = task._replace(options=options)
    best, kept = without(suspected, task), suspected
    best = best._replace(outliers=plain.outliers | _unpredicted(y, suspected.outliers, best))

    capped = replace(options, starts=options.starts or check.RIVAL_STARTS)
    again = task._replace(options=capped, pool=task.pool.part(0))
    rivals = [plain] if compares and _is_in_doubt(best, plain, suspected) else []
    for found in rivals:
        rival = without(found, again)
        if check.is_shorter(y, rival, best, options):
            best, kept = rival, found
    if not checks:
        return best

    cleaned = task._replace(y=kept.removed_from(y), pool=task.pool.part(0))
    fit = _taken_off(best, kept)
    better = decluttering.solve(solver, cleaned, fit)
    outliers = best.outliers | better.outliers
    if better.signal is not fit.signal:
        best = _put_back(better, kept)
        cleaned = cleaned._replace(y=cleaned.y - better.baseline)
    best = best._replace(status=better.status, outliers=outliers)
    status = check.final_status(y, best, cleaned, solver if compares else None)
    # Two kernels also stand in for one that is cut short, or that lies between samples.
    if status is Status.SECOND_SHAPE and decluttering.has_one_shape(task, best):
        status = best.status
    best = best._replace(status=status)
    best = best._replace(outliers=best.outliers | _gross_errors(y, best))
    return decluttering.with_smooth_baseline(best, task)


def _gross_errors(y: np.ndarray, fit: Solution) -> np.ndarray:
    """The samples that the fit misses by far more than the noise, and than its own height."""
    errors = np.abs(check.residual(y, fit))
    gross = errors > _GROSS_ERROR * fit.noise
    if gross.any() and check.has_noise(fit):
        return gross & (errors > np.abs(fit.reconstruction - fit.baseline))
    return np.zeros(y.shape, bool)


def _taken_off(solution: Solution, found: Artefacts) -> Solution:
    """The inverse of `_put_back`."""
    if not found.background.ndim:
        return solution
    return _put_back(solution, found._replace(background=-found.background))


def _put_back(solution: Solution, found: Artefacts) -> Solution:
    """The answer for the original data, from the answer for the data without these artefacts."""
    if (left_out := found.missing | found.outliers).any():
        weight = 1 if solution.weight is None else solution.weight
        solution = solution._replace(weight=weight * ~left_out, outliers=found.outliers)
    if not found.background.ndim:
        return solution
    return solution._replace(
        reconstruction=solution.reconstruction + found.background,
        baseline=solution.baseline + found.background,
    )


def _unpredicted(y: np.ndarray, suspects: np.ndarray, without: Solution) -> np.ndarray:
    """The suspected artefacts that the fit `without` them does not predict."""
    found = np.zeros(y.shape, bool)
    if suspects.any():
        fit = without.reconstruction[suspects]
        model = np.abs(fit - np.broadcast_to(without.baseline, y.shape)[suspects])
        allowed = _SIGMAS * without.noise + _PEAK_ERROR[y.ndim - 1] * model
        found[suspects] = np.abs(y[suspects] - fit) > allowed
    return found


def _is_in_doubt(best: Solution, plain: Artefacts, suspected: Artefacts) -> bool:
    """Whether something was removed that events might explain. A smooth blob has no sharp peak."""
    blob = best.status.reliable and best.kernel.ndim > 1 and is_blob(best.kernel)
    return bool(
        suspected.background.ndim > plain.background.ndim
        or (np.any(best.outliers & ~plain.outliers) and not blob)
    )
