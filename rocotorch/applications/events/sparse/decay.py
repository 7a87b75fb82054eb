"""`kernel_prior="decay"`: traces whose events rise quickly and fade slowly, as in calcium imaging.

A free kernel would fit the noise, and its onset would drift. So the spectrum gives a rise and a
decay, and the taps may then depart from those only as far as the events show.
"""

import numpy as np
from scipy import fft, linalg, ndimage

from rocotorch.applications.events.sparse.elastic_net import elastic_net
from rocotorch.noise import level, trends
from rocotorch.results.status import Status
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task

# These were chosen on half of the CASCADE data sets; docs/benchmarks.md reports the other half.
_SLOWEST = 1.5  # the longest period to fit, in kernel windows; longer ones are bursts and drift
_RISES = np.array([0.001, 0.02, 0.04, 0.07, 0.12, 0.2, 0.35])  # as fractions of the decay
# Fractions of the fitted rise time to try, since bursts look like a slow rise.
_RISE_SHARES = (0.3, 1)
_VISIBLE_RISE = 0.5  # samples; a quicker rise gives the same taps at either fraction
# Noise deviations for each unit of x; and more in a quiet trace.
_L1_PENALTY, _QUIET_L1_PENALTY = 0.7, 0.9
_SIGNAL_RIDGE = 0.4  # times the noise's power over the events'
_DRIFT = 0.5  # radians in a kernel window: slower changes may be the baseline's
# Fraction of the kernel's norm: how far a real indicator is from a rise and a decay.
_TAP_ERROR = 0.1
_SPARSITY_WEIGHT = 4  # at 1, a rise that is too quick wins by trailing each event with small ones
_TAIL = 5  # decay times, after which an event has faded
_LEAST_SKEW, _LEAST_PEAK = 4, 5.5  # deviations, for either sign that there are events


def applies(options: Options) -> bool:
    """Whether these options ask for this route, and suit it."""
    signs = options.nonnegative and options.nonnegative_kernel
    noisy_trace = options.geometry.ndim == 1 and options.noise != 0
    return bool(options.kernel_prior == "decay" and signs and noisy_trace)


def solve(task: Task) -> Solution:
    """Solve one trace. Any tail beyond the kernel's window is counted with the baseline."""
    y, options, known, initial = task.y, task.options, task.known, task.initial
    (taps,), length, trace = options.kernel_size, y.shape[1], trends.filled(y)
    baseline = np.zeros_like(trace)
    if options.baseline:
        baseline = trends.drift(trace, taps, options.baseline == "constant")
    unit = float(np.abs(trace - baseline).max()) or 1.0
    events, flexible = (trace - baseline) / unit, options.baseline in ("smooth", "wandering")

    decay, rise = time_constants(events, taps)
    auto = options.noise == "auto"
    noise = level.from_falls(events + 0 * y, decay) if auto else options.noise / unit
    noise = max(noise, 1e-4)  # for single precision's sake
    if flexible:
        events -= trends.dips(events, taps, noise)
    lags = 1 + np.arange(max(taps, min(int(_TAIL * decay), length)) if flexible else taps)
    fractions = _RISE_SHARES if rise > _VISIBLE_RISE else _RISE_SHARES[:1]
    shapes = [np.exp(-lags / decay) - np.exp(-lags / (fraction * rise)) for fraction in fractions]
    if initial is not None and initial.max() > 0:
        shapes.append(np.maximum(initial, 0))
    fit = _Fit(events / noise, len(lags), options)
    kernels = [shape / np.linalg.norm(shape) for shape in (shapes if known is None else [known])]
    x, kernel = min(((fit.signal(h), h) for h in kernels), key=lambda pair: fit.cost(*pair))
    if known is None:
        x = fit.signal(kernel := fit.kernel(x, kernel))

    scale = unit * noise
    within, whole, slow = (scale * part[:, :length] for part in fit.parts(x, kernel))
    reconstruction = trace - unit * events + whole + slow
    x[:, :length][_in_wide_gap(y, decay)] = 0  # there it only fits the line across the gap
    signal = np.roll(x, options.geometry.lag_zero[0], 1)[:, :length] / (
        1 if known is None else np.linalg.norm(known)
    )
    return Solution(
        signal=scale * signal,
        kernel=kernel[:taps] if known is None else known,
        reconstruction=reconstruction if flexible else baseline + within,
        baseline=reconstruction - within if flexible else baseline,
        noise=scale if events.any() else 0.0,
        iterations=2 if known is None else 1,
        converged=True,
        status=Status.OK if known is not None or fit.has_events(kernel) else Status.NO_SIGNAL,
        ridge=fit.ridge,
        held_kernel=True,
    )


def _in_wide_gap(y: np.ndarray, decay: float) -> np.ndarray:
    gaps = np.isnan(y)
    return ndimage.binary_opening(gaps, np.ones((1, int(decay) + 1))) if gaps.any() else gaps


def time_constants(events: np.ndarray, taps: int) -> tuple[float, float]:
    """The decay and the rise of the events, in samples, that best explain their spectrum."""
    length = events.shape[1]
    taper = np.minimum(
        np.minimum(np.arange(length), np.arange(length)[::-1]) / min(taps, length / 8), 1
    )
    power = np.mean(np.abs(fft.rfft(taper * (events - events.mean(1, keepdims=True)))) ** 2, 0)
    lowest = min(max(length / taps / _SLOWEST / 4, 1), len(power))
    edges = np.unique(np.geomspace(lowest, len(power), 60).astype(int))
    decays = np.geomspace(max(taps / 40, 0.7), max(taps, 1), 24)[:, None, None]
    if len(edges) < 4:
        return taps / 4, taps / 100
    bands = np.add.reduceat(power, edges[:-1]) / np.diff(edges) + 1e-12
    turn = np.exp(-1j * np.pi * (edges[:-1] + edges[1:] - 1) / length)
    weight = np.minimum(np.diff(edges), 30)  # the model is good to about a fifth, and no better
    poles = np.exp(-1 / decays), np.exp(-1 / (decays * _RISES[:, None]))
    shape = np.abs((1 - poles[0] * turn) * (1 - poles[1] * turn)) ** -2
    parts = [shape / shape[..., :1] * bands[:5].mean(), np.full_like(shape, np.median(bands[-6:]))]
    for _ in range(12):  # multiplicative updates of the two levels
        for part in parts:
            fraction = weight * part / (total := parts[0] + parts[1])
            part *= (fraction * bands / total).sum(2, keepdims=True) / fraction.sum(
                2, keepdims=True
            )
    total = parts[0] + parts[1]
    i, j = np.unravel_index(((bands / total + np.log(total)) @ weight).argmin(), shape.shape[:2])
    return decays.item(i), decays.item(i) * _RISES[j]


class _Fit:
    """A trace in units of its noise, on a periodic grid."""

    def __init__(self, events: np.ndarray, reach: int, options: Options) -> None:
        self.events, self.taps, length = events, options.kernel_size[0], events.shape[1]
        self.length = (
            length if options.geometry.circular else fft.next_fast_len(length + 2 * reach, True)
        )
        squares = (2 * np.pi * fft.rfftfreq(self.length) * self.taps) ** 2
        self.passed = (
            squares / (squares + _DRIFT**2)
            if options.baseline in ("smooth", "wandering")
            else squares * 0 + 1
        )
        power = max(events.var() - 1, 0.05)
        self.ridge, self.price = (
            _SIGNAL_RIDGE / power,
            _L1_PENALTY + _QUIET_L1_PENALTY / (1 + power**2),
        )

    def _padded(self, kernel: np.ndarray) -> np.ndarray:
        """Past its end, the trace fades as an event would."""
        padded, length = np.zeros((len(self.events), self.length)), self.events.shape[1]
        tail = kernel[kernel.argmax() :][: self.length - length] / np.abs(kernel).max()
        padded[:, :length] = self.events
        last = self.events[:, -max(self.taps // 50, 1) :].mean(1, keepdims=True)
        padded[:, length : length + len(tail)] = np.maximum(last, 0) * tail
        return padded

    def _response(self, kernel: np.ndarray) -> np.ndarray:
        return fft.rfft(kernel, self.length)

    def signal(self, kernel: np.ndarray) -> np.ndarray:
        return elastic_net(
            self._padded(kernel), self._response(kernel), self.passed, self.price, self.ridge
        )

    def cost(self, x: np.ndarray, kernel: np.ndarray) -> float:
        """The description length of the misfit and of x. Many small values cost the most."""
        misfit = fft.rfft(self._padded(kernel)) - fft.rfft(x) * self._response(kernel)
        squares = 2 * np.sum(self.passed * np.abs(misfit) ** 2) / self.length
        return float(squares + _SPARSITY_WEIGHT * np.log1p(x).sum())

    def kernel(self, x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        """Least squares for the taps in the window, given x, pulled toward `kernel`."""
        spectrum, taps = fft.rfft(x), self.taps
        misfit = fft.rfft(self._padded(kernel)) - spectrum * self._response(kernel)
        products = [self.passed * (part * spectrum.conj()).sum(0) for part in (spectrum, misfit)]
        curvature, downhill = (fft.irfft(part, self.length)[:taps] for part in products)
        # Shrinkage alone leaves this much unexplained, and that is no reason to change the kernel.
        downhill -= kernel[:taps] * (downhill @ kernel[:taps])
        curvature[0] += taps / _TAP_ERROR**2
        kernel = kernel.copy()
        kernel[:taps] = np.maximum(kernel[:taps] + linalg.solve_toeplitz(curvature, downhill), 0)
        return kernel / np.linalg.norm(kernel)

    def parts(self, x: np.ndarray, kernel: np.ndarray) -> list[np.ndarray]:
        """x blurred by the kernel's window, and by all of it; and the drift that is left."""
        spectrum = fft.rfft(x.astype(np.float64))
        within, whole = (spectrum * self._response(h) for h in (kernel[: self.taps], kernel))
        slow = (1 - self.passed) * (fft.rfft(self._padded(kernel)) - whole)
        return [fft.irfft(part, self.length) for part in (within, whole, slow)]

    def has_events(self, kernel: np.ndarray) -> bool:
        """Whether a linear estimate of x is skewed, as events make it and noise does not."""
        response = self._response(kernel)
        wiener = self.passed * response.conj() / (np.abs(response) ** 2 + self.ridge)
        linear = fft.irfft(wiener * fft.rfft(self._padded(kernel)), self.length)
        linear = linear[:, : self.events.shape[1]] - np.median(linear[:, : self.events.shape[1]])
        if not linear.any():
            return False
        peak = linear.max() * 0.6745 / max(np.median(np.abs(linear)), 1e-12)
        scores = (linear - linear.mean()) / linear.std()
        correlation = fft.irfft(np.mean(np.abs(fft.rfft(scores)) ** 2, 0), scores.shape[1])
        independent = scores.size / max(np.sum((correlation / correlation[0]) ** 3), 1)
        return bool(
            np.mean(scores**3) * np.sqrt(independent / 6) > _LEAST_SKEW or peak > _LEAST_PEAK
        )
