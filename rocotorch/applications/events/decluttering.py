"""Solving again without the clutter that `rocotorch.noise.clutter` finds, and checking the list."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rocotorch.applications.events import check
from rocotorch.applications.events.sparse import background, least_squares
from rocotorch.core import splines
from rocotorch.core.operators import crop
from rocotorch.metrics import kernel_cosine
from rocotorch.noise import clutter
from rocotorch.noise.artefacts import LEAST_TRACE
from rocotorch.results.events import is_blob
from rocotorch.results.measurement import Fit, Measurement
from rocotorch.results.status import Status
from rocotorch.solver.solution import Solution, Task

Solver = Callable[[Task], Solution]
_FEWEST_SPECTRUM_WINDOWS = 8  # kernel lengths that the data must span, to estimate its spectrum
# The correlation of neighbouring residuals, which white noise does not reach.
_COLOURED_CORRELATION = 0.3
# Dense events fail the test too, but they describe the data far better than noise does. Signed
# atoms fit clutter a little better as well, so a recording is allowed this much for each sample.
_CLUTTER_ALLOWANCE = 1.0
# Events in white noise leave neighbouring residuals uncorrelated. For each sample, their
# description is charged this many times any correlation, which comes from clutter that they fit.
_COLOUR_PENALTY = 3
# For each sample. Extra events save less than this on clutter, and clean tails usually over 1.
_LEAST_TAIL_SAVING = 0.5
# Fraction of the data. To set aside more, where events leave only noise, needs the shorter
# description outright: in a sparse volume, even clean tails save little for each sample.
_LITTLE_SET_ASIDE = 0.01
_REFITS, _CONVERGED_COSINE = 4, 0.995  # the second is the cosine of two kernels in a row
_THRESHOLD_MARGIN = 1.4  # a factor on the threshold
# For each kept event, how many may lie within that factor of the threshold. Stars have every
# brightness, so they are allowed twice as many.
_MOST_MARGINAL_EVENTS = 0.25
_MOST_SET_ASIDE = 0.25  # fraction of the data: with more set aside, the list misses too many events
_TOLERATED_FALSE_FRACTION = 0.2  # fraction of a list: with fewer false events, it needs no warning
_CROWDED_FRACTION = 0.12  # fraction of a list; random fields and an open cluster stay below this
# Fraction of the high events: fewer than this lie between the two groups.
_MOST_BETWEEN_GROUPS = 0.12
_EVENT_SKEWNESS = 1  # of what a list leaves: noise is symmetric, and small calcium events are not
_UNEVEN_RESIDUAL_RATIO = 2  # times the typical standard deviation of the residual


def solve(solver: Solver, task: Task, first: Solution) -> Solution:
    """The `first` answer; or if clutter gave many of its events, the answer without that.

    Nothing is discarded if events with a longer kernel give the shorter description. If events and
    clutter cannot be separated, the first answer stands, and its status says so. The answer's
    baseline still includes its clutter; `with_smooth_baseline` removes that.
    """
    if not _may_hold_clutter(task, first):
        return first
    test = _tested(task, first, brief=True)
    if not test.finds_false() or _are_dense(test, task):
        return _checked_for_patterns(first, test, task)
    if task.options.kernel_prior != "decay":  # whose window holds the tail already
        measured = measured_events(task, first)
        if _is_explained(task, measured, test):
            is_doubtful = first.status.reliable and _has_signed_clusters(
                measured, test.events.shape
            )
            return first._replace(status=Status.CLUTTERED) if is_doubtful else first
    if test.one_sided:  # atoms of one sign cannot mimic much, so the kernel is right already
        best, again, clean = _pruned(first, test, task), test, not _leaves_small_events(test, task)
    else:
        best, again = _without_clutter(solver, task, first, test)
        listed = (
            again.events.listed[again.kept].sum()
            > (1 - _TOLERATED_FALSE_FRACTION) * again.kept.sum()
        )
        no_worse = best.status.reliable or not first.status.reliable
        clean = listed and no_worse and again.false_fraction < _TOLERATED_FALSE_FRACTION / 2
    marginal = _MOST_MARGINAL_EVENTS * (
        2 if test.one_sided and task.options.geometry.ndim > 1 else 1
    )
    if clean and _marginal(again) <= marginal and again.loud().mean() <= _MOST_SET_ASIDE:
        best = best._replace(outliers=again.loud().reshape(task.y.shape))
        return _checked_for_patterns(best, again, task)
    if test.false_fraction > _TOLERATED_FALSE_FRACTION and first.status.reliable:
        return _as_cluttered(first, test, task)
    return first


def _are_dense(test: clutter.Test, task: Task) -> bool:
    """Whether the events that were not kept describe the data better than noise does."""
    # It spreads each event over many atoms, so it has no short description.
    if task.options.kernel_prior == "decay":
        return False
    if (
        test.one_sided
        and _marginal(test) < _MOST_MARGINAL_EVENTS
        and test.loud().mean() <= _MOST_SET_ASIDE
    ):
        return False  # dense events would have every height, but these separate into two groups
    allowance = (
        _CLUTTER_ALLOWANCE * task.y.size * bool(task.options.baseline and not test.one_sided)
    )
    return test.length() >= test.length(every_event=True) + allowance


def _leaves_small_events(test: clutter.Test, task: Task) -> bool:
    """Whether a calcium trace is skewed upward even without its kept events."""
    rest = test.last.rest[test.seen]
    is_skewed = np.mean((rest - rest.mean()) ** 3) > _EVENT_SKEWNESS * rest.std() ** 3
    return bool(is_skewed and task.options.kernel_prior == "decay")


def _pruned(fit: Solution, test: clutter.Test, task: Task) -> Solution:
    """The fit with the events that were not kept counted as clutter."""
    signal = fit.signal.copy()
    dropped, model = test.dropped()
    model = model.reshape(task.y.shape)
    _inside(signal, task)[dropped.reshape(-1, *task.y.shape[1:])] = 0
    return fit._replace(signal=signal, baseline=fit.baseline + model, clutter=model)


def _inside(signal: np.ndarray, task: Task) -> np.ndarray:
    return signal if signal.shape[1:] == task.y.shape[1:] else crop(signal, task.options.geometry)


def _without_clutter(
    solver: Solver, task: Task, best: Solution, test: clutter.Test
) -> tuple[Solution, clutter.Test]:
    """Subtract the clutter and fit again, until the events and the kernel stop changing."""
    if test.false_fraction > 0.5 and (rival := _from_whitened(solver, task)):
        other = _tested(task, rival)  # the first kernel may be the clutter's own shape
        best, test = min((best, test), (rival, other), key=lambda pair: pair[1].length())
    for _ in range(_REFITS):
        interference, kernel = test.background().reshape(task.y.shape), best.kernel
        options = replace(task.options, noise=test.noise, starts=1)
        guess = kernel if task.known is None else None
        best = solver(task._replace(y=task.y - interference, options=options, initial=guess))
        test = _tested(task, best)
        best = best._replace(
            reconstruction=best.reconstruction + interference,
            baseline=best.baseline + interference,
            clutter=interference,
        )
        settled = (
            kernel_cosine(best.kernel, kernel) > _CONVERGED_COSINE and test.noise > 0.8 * best.noise
        )
        if settled and not test.finds_false():
            break
    return best, test


def _may_hold_clutter(task: Task, fit: Solution) -> bool:
    """Whether to test for clutter. A rough kernel cannot absorb it, so the residual shows it."""
    options = task.options
    fewest = max(_FEWEST_SPECTRUM_WINDOWS * options.geometry.taps, LEAST_TRACE)
    if options.noise != "auto" or task.y[0].size < fewest:
        return False
    if not check.has_noise(fit):
        return False
    if options.kernel_prior == "decay":  # the residual of a real cell is a little coloured
        misfit = task.y - fit.reconstruction
        uneven = check.has_uneven_noise(misfit, options, _UNEVEN_RESIDUAL_RATIO)
        return uneven or _has_two_heights(fit) or _is_coloured(task, fit, 2 * _COLOURED_CORRELATION)
    if options.baseline or (not options.has_bank and is_blob(fit.kernel)):
        return True
    return _is_coloured(task, fit, _COLOURED_CORRELATION)


def _is_coloured(task: Task, fit: Solution, least: float) -> bool:
    """Whether neighbouring residuals have at least this correlation."""
    misfit = check.residual(task.y, fit).ravel() / fit.noise
    return bool(abs(misfit[1:] @ misfit[:-1]) > least * (misfit @ misfit))


def _has_two_heights(fit: Solution) -> bool:
    """Whether a trace's events fall into a high group and a low one, with few between.

    Real cells have events of every height, and there the small ones cannot be told from clutter.
    """
    x = fit.signal.ravel()
    firsts = np.flatnonzero(np.diff(x > 0, prepend=False) & (x > 0))
    heights = (
        np.sort(np.add.reduceat(x, firsts)) * np.linalg.norm(fit.kernel) if len(firsts) else x[:0]
    )
    heights = heights[heights > np.sqrt(2 * np.log(x.size)) * fit.noise]
    below = np.arange(len(heights))
    above = len(heights) - np.searchsorted(heights, _THRESHOLD_MARGIN * heights)
    between = len(heights) - above - below
    enough = (above >= 2 * clutter.FEWEST_EVENTS) & (below > _TOLERATED_FALSE_FRACTION * above)
    return bool((enough & (between < _MOST_BETWEEN_GROUPS * above)).any())


def _as_fit(task: Task, solution: Solution) -> Fit:
    options, signal = task.options, _inside(solution.signal, task)
    data = solution.reconstruction - solution.baseline, check.residual(task.y, solution, np.nan)
    axis = 0 if options.has_bank else 1  # a bank has one channel, and other data one sensor
    kernels = solution.kernel if options.has_bank else solution.kernel[None, None]
    signal, model, misfit = (np.expand_dims(part, axis) for part in (signal, *data))
    return Fit(signal, kernels, model, misfit, solution.noise)


def _tested(task: Task, fit: Solution, brief: bool = False) -> clutter.Test:
    one_sided = bool(task.options.nonnegative and task.options.nonnegative_kernel)
    return clutter.Test(_as_fit(task, fit), task.options.geometry, one_sided, brief)


def measured_events(task: Task, fit: Solution) -> Measurement:
    """The final measurement of a fit's events, which gives the kernel longer tails."""
    options, is_known = task.options, task.known is not None
    return Measurement(_as_fit(task, fit), options.geometry, is_known, bool(options.baseline))


def _is_explained(task: Task, measured: Measurement, test: clutter.Test) -> bool:
    """Whether events with a longer kernel, in white noise, give the shorter description."""
    margin = _COLOUR_PENALTY * abs(measured.residual_correlation())
    if test.loud().mean() <= _LITTLE_SET_ASIDE or not measured.leaves_only_noise():
        margin = max(margin, _LEAST_TAIL_SAVING)
    return measured.description_length() + margin * task.y.size < test.length()


def has_one_shape(task: Task, fit: Solution) -> bool:
    """Whether one kernel with longer tails fits a trace, and needs no cluster for each pulse."""
    measured = measured_events(task, fit)
    return measured.leaves_only_noise() and not _has_signed_clusters(measured, (1, *task.y.shape))


def _has_signed_clusters(measured: Measurement, shape: tuple[int, ...]) -> bool:
    """Whether the events form clusters of both signs, which can mimic any waveform.

    Real bursts and multiplets have one sign. `shape` is that of the `(C, K, *space)` signal.
    """
    channel, kernel, position, amplitude = measured.events
    rarer = min(np.sum(amplitude > 0), np.sum(amplitude < 0))
    crowded = clutter.crowded_fraction(np.c_[channel, kernel, position], shape)
    return bool(rarer > _TOLERATED_FALSE_FRACTION * len(amplitude) and crowded > _CROWDED_FRACTION)


def _from_whitened(solver: Solver, task: Task) -> Solution | None:
    """A fit whose events are found in the whitened data, and its kernel in the original."""
    options = replace(task.options, starts=task.options.starts or check.RIVAL_STARTS)
    if task.known is not None or options.nonnegative_kernel:
        return None
    y = clutter.whitened(task.y - np.nanmedian(task.y), options.geometry)
    fit = solver(task._replace(y=y, options=options, initial=None))
    if fit.signal.shape[1:] != options.geometry.grid(y.shape[1:]) or not fit.signal.any():
        return None
    sizes = np.abs(fit.signal)
    strong = fit.signal * (sizes > np.quantile(sizes[sizes > 0], 0.9) / 4)
    return least_squares.refitted(task.y, fit._replace(signal=strong, held_kernel=False), options)


def _marginal(test: clutter.Test) -> float:
    """How many events lie near the threshold, for each kept one, where the noise is as usual."""
    scores = test.scores[test.events.listed & (test.kept | ~test.in_noisy_place)]
    near, kept = (
        np.sum((scores > 1 / _THRESHOLD_MARGIN) & (scores < _THRESHOLD_MARGIN)),
        np.sum(scores > 1),
    )
    return float(near / kept) if kept >= clutter.FEWEST_EVENTS else np.inf


def _checked_for_patterns(fit: Solution, test: clutter.Test, task: Task) -> Solution:
    """The fit, flagged if its events lie in a pattern that separate sources would not."""
    sizes = task.options.kernel_size
    if fit.status.reliable and _has_echoes(fit, test.events, task):
        return fit._replace(status=Status.ECHO)
    # In a trace, real events come in bursts.
    if fit.status.reliable and len(sizes) > 1:
        places = np.transpose(test.events.places)[test.events.listed & test.kept]
        if clutter.crowded_fraction(places, test.events.shape) > _CROWDED_FRACTION:
            return _as_cluttered(fit, test, task)
    return fit


def _has_echoes(fit: Solution, events: clutter.Events, task: Task) -> bool:
    """Whether events follow others at one lag, even after the kernel's tails have been fitted."""
    sizes, places = task.options.kernel_size, np.transpose(events.places)[events.listed]
    if not clutter.follow_at_one_lag(places, events.amplitude[events.listed], sizes):
        return False
    channel, kernel, position, amplitude = measured_events(task, fit).events
    places = np.c_[channel, kernel, position.round().astype(int)]
    return clutter.follow_at_one_lag(places, amplitude, sizes)


def _as_cluttered(fit: Solution, test: clutter.Test, task: Task) -> Solution:
    return fit._replace(status=Status.CLUTTERED, outliers=test.loud().reshape(task.y.shape))


def with_smooth_baseline(fit: Solution, task: Task) -> Solution:
    """The answer with its clutter in the residual. The baseline keeps only its smooth part."""
    if not np.ndim(fit.clutter):
        return fit
    rough, options = np.asarray(fit.clutter), task.options
    if options.baseline:
        rows = splines.basis(options.baseline, rough.shape, options.kernel_size)
        rough = rough - background.first_guess(rows, rough, one_sided=False)
    return fit._replace(
        reconstruction=fit.reconstruction - rough, baseline=fit.baseline - rough, clutter=rough
    )
