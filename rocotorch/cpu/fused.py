"""The ROCO iteration of `rocotorch.core.iteration`, fused for the CPU.

It keeps two lifted matrices, U₁ = Z + Λ₁ and U₂ = Z + Λ₂. P is U₁ with each column scaled by its
shrinkage factor, and Q is `kernel` times `signal`; neither is stored. An iteration reads each
matrix twice and writes it once.
"""

from typing import NamedTuple

import numpy as np

from rocotorch.cpu.jit import helper, jit
from rocotorch.cpu.layout import FlatData, wrap

# Columns at a time, so that the per-column vectors stay in the first-level cache.
_COLUMN_BLOCK = 1024
_CACHE_LINE = 64  # bytes
CHECK_EVERY = 10  # iterations; the check costs about as much as one
_MOST_SQUARINGS = 50  # enough to separate eigenvalues that differ only by rounding


class Settings(NamedTuple):
    """What stays fixed during a run."""

    threshold: float  # 1/ρ
    inverse_data_weight: float  # 1/μ
    nonnegative: bool
    nonnegative_kernel: bool


class State(NamedTuple):
    """The arrays that `iterate` changes in place."""

    sparse_side: np.ndarray  # U₁, a row per tap; rows are padded to whole cache lines
    rank_side: np.ndarray  # U₂
    dual: np.ndarray  # λ₀
    signal: np.ndarray
    kernel: np.ndarray
    scratch: np.ndarray  # four rows, each as long as the cells


def _aligned(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """Zeros whose rows all begin on a cache line."""
    lanes = _CACHE_LINE // dtype.itemsize
    pitch = (columns + lanes - 1) // lanes * lanes
    memory = np.zeros(rows * pitch + lanes, dtype)
    skip = -memory.ctypes.data % _CACHE_LINE // dtype.itemsize
    return memory[skip : skip + rows * pitch].reshape(rows, pitch)


def start(flat: FlatData, kernel: np.ndarray) -> State:
    """The state Z = 0 with zero duals, in the floating type of the data."""
    taps, dtype = len(kernel), flat.y.dtype
    lifted, vectors = _aligned(2 * taps, len(flat.live), dtype), _aligned(6, len(flat.y), dtype)
    dual, signal = vectors[0, : len(flat.y)], vectors[1, : len(flat.live)]
    return State(lifted[:taps], lifted[taps:], dual, signal, kernel.astype(dtype), vectors[2:])


@jit
def iterate(
    state: State,
    flat: FlatData,
    settings: Settings,
    iterations: int,
    hold: int,
    tol: float,
    stop: np.ndarray,
    exact: bool | None,
) -> tuple[int, bool]:
    """Advance `state`, with the kernel held for the first `hold` iterations.

    It ends early once Z moves less than `tol` in an iteration, or another thread sets `stop[0]`.
    The projection is `exact`, or with None a power step; Numba then compiles none of the other.
    Returns the iterations run and whether Z converged.
    """
    first, _, dual, signal, kernel, scratch = state
    real, taps, positions = signal.dtype.type, len(kernel), len(signal)
    energy, keep = scratch[0, :positions], scratch[1, :positions]
    total, push = scratch[2, : len(dual)], scratch[3, : len(dual)]
    energy[:] = 0
    direction = np.zeros(taps)
    for k in range(taps):
        for i in range(positions):
            energy[i] += first[k, i] * first[k, i]
    threshold, y, observed, live = real(settings.threshold), flat.y, flat.seen, flat.live
    step_size = real(1 / (taps + 2 + 2 * settings.inverse_data_weight / settings.threshold))

    for done in range(iterations):
        if stop[0]:
            return done, False
        for i in range(positions):
            keep[i] = live[i] * (real(1) - threshold / max(np.sqrt(energy[i]), threshold))
        _collapse(state, keep, flat.offsets, total)
        wrap(total, flat.ghosts, flat.owners)
        for i in range(len(dual)):
            misfit = (
                observed[i]
                * step_size
                * (y[i] - real(1 + taps / 2) * dual[i] - real(0.5) * total[i])
            )
            push[i] = real(0.5) * dual[i] + real(2) * misfit
            dual[i] = real(-2) * misfit
        checking = tol > 0 and (done + 1) % CHECK_EVERY == 0
        resting = checking and _movement(state, flat, keep) < tol
        _update(state, keep, push, flat.offsets, energy, direction)
        if exact is not None:
            direction = _exact_direction(state, live, settings)
        _project(state, live, settings, direction, done >= hold)
        if resting:
            return done + 1, True
    return iterations, False


@helper
def _collapse(state: State, keep: np.ndarray, offsets: np.ndarray, total: np.ndarray) -> None:
    """total = A(P + Q)."""
    total[:] = 0
    for a in range(0, len(keep), _COLUMN_BLOCK):
        fraction, x = keep[a : a + _COLUMN_BLOCK], state.signal[a : a + _COLUMN_BLOCK]
        for k in range(len(offsets)):
            u, out, tap = state.sparse_side[k, a:], total[a + offsets[k] :], state.kernel[k]
            for i in range(len(x)):
                out[i] += fraction[i] * u[i] + tap * x[i]


@helper
def _update(
    state: State,
    keep: np.ndarray,
    push: np.ndarray,
    offsets: np.ndarray,
    energy: np.ndarray,
    direction: np.ndarray,
) -> None:
    """The Z and dual steps. It also gathers U₁'s column energies, and U₂ x for the power step."""
    real = keep.dtype.type
    energy[:] = 0
    direction[:] = 0
    for a in range(0, len(keep), _COLUMN_BLOCK):
        fraction, x, power = (
            keep[a : a + _COLUMN_BLOCK],
            state.signal[a : a + _COLUMN_BLOCK],
            energy[a:],
        )
        for k in range(len(offsets)):
            u, v, g = state.sparse_side[k, a:], state.rank_side[k, a:], push[a + offsets[k] :]
            tap, along = state.kernel[k], real(0)
            for i in range(len(x)):
                gap = real(0.5) * (u[i] - v[i])
                new_u, new_v = tap * x[i] + gap + g[i], fraction[i] * u[i] - gap + g[i]
                along += new_v * x[i]
                u[i], v[i] = new_u, new_v
                power[i] += new_u * new_u
            direction[k] += along


@helper
def _movement(state: State, flat: FlatData, keep: np.ndarray) -> float:
    """How far the coming update moves Z: ‖P + Q − U₁ − U₂ − Aᵀλ₀‖ / 2, with λ₀ already new."""
    x, live, total = state.signal, flat.live, 0.0
    for k in range(len(state.kernel)):
        u, v, dual = state.sparse_side[k], state.rank_side[k], state.dual[flat.offsets[k] :]
        tap, part = state.kernel[k], keep.dtype.type(0)
        for i in range(len(x)):
            step = keep[i] * u[i] + tap * x[i] - u[i] - v[i] - dual[i]
            part += live[i] * step * step
        total += part
    return np.sqrt(total) / 2


@helper
def _project(
    state: State, live: np.ndarray, settings: Settings, direction: np.ndarray, free: bool
) -> None:
    """The rank-one step on U₂, where `direction` is the power step's unscaled kernel."""
    lifted, signal, kernel = state.rank_side, state.signal, state.kernel
    size = 0.0
    for k in range(len(kernel)):
        if settings.nonnegative_kernel:
            direction[k] = max(direction[k], 0)
        size += direction[k] ** 2
    if free and size > 0:
        for k in range(len(kernel)):
            kernel[k] = direction[k] / np.sqrt(size)
    _signal_under(lifted, kernel, live, signal)
    if settings.nonnegative:
        for i in range(len(signal)):
            signal[i] = max(signal[i], signal.dtype.type(0))


@helper
def _exact_direction(state: State, live: np.ndarray, settings: Settings) -> np.ndarray:
    """U₂'s leading vector, with the sign that the constraints clip least."""
    direction = _leading_vector(_gram(state.rank_side, live))
    if settings.nonnegative_kernel:
        direction *= _lean(direction)
    elif settings.nonnegative:
        _signal_under(state.rank_side, direction.astype(state.kernel.dtype), live, state.signal)
        direction *= _lean(state.signal)
    return direction


@helper
def _lean(values: np.ndarray) -> float:
    """The sign that leaves more energy after clipping at zero."""
    balance = 0.0
    for i in range(len(values)):
        balance += values[i] * abs(values[i])
    return -1.0 if balance < 0 else 1.0


@helper
def _signal_under(
    lifted: np.ndarray, kernel: np.ndarray, live: np.ndarray, signal: np.ndarray
) -> None:
    signal[:] = 0
    for a in range(0, len(signal), _COLUMN_BLOCK):
        x = signal[a : a + _COLUMN_BLOCK]
        for k in range(len(kernel)):
            row, tap = lifted[k, a:], kernel[k]
            for i in range(len(x)):
                x[i] += tap * row[i]
    for i in range(len(signal)):
        signal[i] *= live[i]


@helper
def _gram(lifted: np.ndarray, live: np.ndarray) -> np.ndarray:
    """U Uᵀ over the live columns, four entries at a time to save loads."""
    taps, real = len(lifted), lifted.dtype.type
    gram = np.zeros((taps, taps))
    for j in range(0, taps, 2):
        for k in range(j, taps, 2):
            j2, k2 = min(j + 1, taps - 1), min(k + 1, taps - 1)
            a, b, c, d = lifted[j], lifted[j2], lifted[k], lifted[k2]
            ac = ad = bc = bd = real(0)
            for i in range(len(live)):
                first, second = a[i] * live[i], b[i] * live[i]
                ac += first * c[i]
                ad += first * d[i]
                bc += second * c[i]
                bd += second * d[i]
            gram[j, k] = gram[k, j] = ac
            gram[j, k2] = gram[k2, j] = ad
            gram[j2, k] = gram[k, j2] = bc
            gram[j2, k2] = gram[k2, j2] = bd
    return gram


@helper
def _leading_vector(gram: np.ndarray) -> np.ndarray:
    """The top eigenvector, unscaled: square the matrix until it has rank one to rounding."""
    taps, square = len(gram), np.empty_like(gram)
    trace = np.trace(gram)
    if trace == 0:
        return np.zeros(taps)
    for _ in range(_MOST_SQUARINGS):
        scale, trace = 1 / trace**2, 0.0
        for j in range(taps):
            for k in range(j, taps):
                entry = 0.0
                for i in range(taps):
                    entry += gram[j, i] * gram[k, i]
                square[j, k] = square[k, j] = entry * scale
            trace += square[j, j]
        gram, square = square, gram
        if trace > 1 - 1e-8:  # the second eigenvalue was below 1e-8, and is now squared
            break
    best = 0
    for k in range(taps):
        if gram[k, k] > gram[best, best]:
            best = k
    return gram[best]


@jit
def finish(state: State, flat: FlatData, settings: Settings) -> None:
    """Read the final factors from Z itself, as the paper does. This overwrites the state."""
    first, second, dual, signal, kernel, _ = state
    for k in range(len(kernel)):
        for i in range(len(signal)):
            second[k, i] = (first[k, i] + second[k, i] + dual[i + flat.offsets[k]]) / 2
    _project(state, flat.live, settings, _exact_direction(state, flat.live, settings), True)
