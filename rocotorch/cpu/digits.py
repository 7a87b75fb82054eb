"""All the layers of `preset="digits"` in one kernel, for inference on small pictures.

It computes what `PreconditionedStep` and `DigitPrior` do, under the same names. On a digit they
spend most of their time in PyTorch's dispatch, and none of that is left here. The Fourier
transforms are matrix products, which at these sizes beat an FFT. Everything is in single precision.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, ndarray

from rocotorch.cpu.jit import helper, jit

_ZERO, _ONE = float32(0), float32(1)
_LOGIT_LIMIT = float32(17)  # beyond it the sigmoid is 0 or 1 in single precision


class Transform(NamedTuple):
    """The 2D real DFT between the values at some positions and their spectrum."""

    rows: ndarray  # complex
    columns: ndarray  # real, with the real and imaginary parts interleaved
    inverse_rows: ndarray
    inverse_columns: ndarray

    @classmethod
    def of(cls, lengths: Sequence[int], first: Sequence[int], counts: Sequence[int]) -> "Transform":
        """The transform of these `lengths`, for `counts` positions from `first` on each axis."""
        rows, columns = (
            np.exp(-2j * np.pi * np.outer(start + np.arange(count), np.arange(n)) / n)
            for n, start, count in zip(lengths, first, counts, strict=True)
        )
        columns = columns[:, : lengths[1] // 2 + 1]
        weights = (1 + (2 * np.arange(columns.shape[1]) % lengths[1] > 0)) / np.prod(lengths)
        matrices = rows.T, columns, rows.conj(), weights * columns
        a, b, c, d = (np.ascontiguousarray(each, np.complex64) for each in matrices)
        return cls(a, b.view(float32), c, d.view(float32).T.copy())


class Transforms(NamedTuple):
    """One for each kind of array; and the squared gain of the gradient at each frequency."""

    signal: Transform
    data: Transform
    taps: Transform
    lags: Transform
    roughness: ndarray


@jit
def run(
    start: tuple[ndarray, ...],
    scalars: ndarray,
    dft: Transforms,
    nonnegative_kernel: bool,
    most_grey: float32,
    out: tuple[ndarray, ...],
) -> None:
    """Run the layers from `start`, and write the last few iterates to `out`.

    `start` is a batch's x, h, y, mask, noise and scale, and `scalars` has a record for each layer.
    `out` is x, h, the offset and the scale, each with an axis for the iterates before the batch's.
    """
    for b in range(len(start[0])):
        x, h, y, mask = start[0][b].copy(), start[1][b].copy(), start[2][b], start[3][b]
        noise, scale, count = start[4][b], start[5][b], max(mask.sum(), _ONE)
        unprojected, velocity, baseline = x.copy(), np.zeros_like(h), _ZERO
        H = _forward(h, dft.taps)
        for layer in range(len(scalars)):
            c = scalars[layer]
            X, Dual = _forward(x, dft.signal), _forward(unprojected - x, dft.signal)
            Fit = X * H
            residual = mask * (y - baseline - _inverse(Fit, dft.data))
            variance = c.noise_weight * (noise / scale) ** 2
            if layer == 0:
                variance += c.initial_variance
            else:
                offset = min(c.offset_rate, _ONE) * residual.sum() / count
                baseline, residual = baseline + offset, residual - mask * offset
                variance += min((residual * residual).sum() / count / scale**2, _ONE)

            damping = c.damping + c.damping_by_variance * c.rho * variance
            dampings = damping * (_ONE + c.smoothing * dft.roughness)
            E, size = _forward(residual, dft.data), _ONE
            if layer > 0:
                D = _ONE / (_power(H) + dampings)
                delta = _kernel_update(X, E + c.dual_weight * H * Dual, D, c, dft)
                moved = h + c.kernel_relaxation * delta + c.momentum * velocity
                if nonnegative_kernel:
                    cut = np.tanh(c.tap_threshold * np.sqrt(variance)) * h.max()
                    moved = np.maximum(moved - cut, float32(1e-3) * h + float32(1e-12))
                    size = moved.sum()
                else:
                    size = np.sqrt(max((moved * moved).sum(), float32(1e-12)))
                h, velocity = moved / size, moved / size - h
                size, H = min(max(size, float32(0.5)), float32(2)), _forward(h, dft.taps)

            D = _ONE / (_power(H) + dampings)
            E = E + Fit + size * H * (c.dual_weight * Dual - X)
            unprojected = size * x + _inverse(np.conj(H) * E * (c.relaxation * D), dft.signal)
            filtered = variance * (_power(H) * D * D).sum() / float32(D.size)
            threshold = np.sqrt((c.threshold**2 + c.threshold_by_variance**2 * filtered) / c.rho)
            x, scale = _denoised(unprojected, size * scale, threshold, c, most_grey)
            slot = layer - len(scalars) + len(out[0])
            if slot >= 0:
                _copy(x, out[0][slot, b])
                _copy(h, out[1][slot, b])
                out[2][slot, b], out[3][slot, b] = baseline, scale


@helper
def _forward(values: ndarray, dft: Transform) -> ndarray:
    return dft.rows @ (values @ dft.columns).view(np.complex64)


@helper
def _inverse(spectrum: ndarray, dft: Transform) -> ndarray:
    return (dft.inverse_rows @ spectrum).view(np.float32) @ dft.inverse_columns


@helper
def _power(spectrum: ndarray) -> ndarray:
    power = np.empty(spectrum.shape, np.float32)
    values, flat = spectrum.ravel(), power.ravel()
    for i in range(len(flat)):
        flat[i] = values[i].real ** 2 + values[i].imag ** 2
    return power


@helper
def _copy(source: ndarray, target: ndarray) -> None:
    """Slice assignment takes seconds to compile."""
    values, flat = source.ravel(), target.ravel()
    for i in range(len(flat)):
        flat[i] = values[i]


@helper
def _kernel_update(X: ndarray, E: ndarray, D: ndarray, c: Any, dft: Transforms) -> ndarray:
    """δh, by conjugate gradients on the Toeplitz system."""
    lags = _inverse((_power(X) * D).astype(np.complex64), dft.lags)
    g = _inverse(np.conj(X) * E * D, dft.taps)
    height, width = g.shape
    tiny = float32(1e-12)
    diagonal = max(lags[height - 1, width - 1], tiny)
    T = np.empty((g.size, g.size), np.float32)
    for row, (i, j) in enumerate(np.ndindex(height, width)):
        for column, (k, m) in enumerate(np.ndindex(height, width)):
            T[row, column] = lags[height - 1 + i - k, width - 1 + j - m] / diagonal
        T[row, row] += c.ridge

    residual = g.ravel() / diagonal
    answer, direction, size = np.zeros_like(residual), residual, residual @ residual
    for _ in range(int(c.gradient_steps)):
        image = T @ direction
        length = size / max(direction @ image, tiny)
        answer, residual = answer + length * direction, residual - length * image
        previous, size = size, residual @ residual
        direction = residual + size / max(previous, tiny) * direction
    return answer.reshape(g.shape)


@helper
def _denoised(
    signal: ndarray, level: float32, t: float32, c: Any, most_grey: float32
) -> tuple[ndarray, float32]:
    """The posterior mean under `DigitPrior` at the threshold `t`, and the ink's new level."""
    scaled = signal / level
    values, neighbours = scaled.ravel(), _mean_ink(scaled).ravel()
    smoothing, total, weights = np.tanh(c.grey_smoothing * t), float32(1e-3), float32(1e-3)
    by_value, ink_by_value = c.background_by_value / t, c.ink_by_value / t
    for i in range(len(values)):
        x, nearby = values[i], neighbours[i]
        stroke = _sigmoid(c.background_by_neighbours * nearby - c.background_odds + x * by_value)
        ink = c.ink_by_neighbours * (nearby - _ONE) + c.ink_odds
        ink = _sigmoid(ink + (x - _ONE) * ink_by_value)
        grey = min(max(x + smoothing * (c.grey_gain * nearby - x), _ZERO), most_grey)
        mean = stroke * (grey + ink * (_ONE - grey))
        weight = ink + c.level_by_grey * mean**4
        total, weights, values[i] = total + weight * x, weights + weight, level * mean
    change = min(max(total / weights, float32(0.5)), float32(2))
    return scaled, level * (change + c.level_growth * t)


@helper
def _mean_ink(values: ndarray) -> ndarray:
    """The 3 × 3 mean of the values, clipped to [0, 1], with the border repeated."""
    height, width = values.shape
    ink, mean = np.minimum(np.maximum(values, _ZERO), _ONE), np.empty_like(values)
    sums = np.empty(width + 2, np.float32)
    for i in range(height):
        above, below = max(i - 1, 0), min(i + 1, height - 1)
        for j in range(width):
            sums[j + 1] = ink[above, j] + ink[i, j] + ink[below, j]
        sums[0], sums[width + 1] = sums[1], sums[width]
        for j in range(width):
            mean[i, j] = (sums[j] + sums[j + 1] + sums[j + 2]) * float32(1 / 9)
    return mean


@helper
def _sigmoid(logit: float32) -> float32:
    """It takes e^v as a Padé approximant of e^(v/16), to the 16th power. `np.exp` is not SIMD."""
    v = min(max(logit, -_LOGIT_LIMIT), _LOGIT_LIMIT) * float32(1 / 16)
    even, odd = _ONE + v * v * float32(1 / 10), v * (float32(1 / 2) + v * v * float32(1 / 120))
    above, below = (even + odd) ** 16, (even - odd) ** 16
    return above / (above + below)
