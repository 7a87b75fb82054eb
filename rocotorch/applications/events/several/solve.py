"""One problem with several kernels or sensors. docs/method/events.md numbers the steps."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from rocotorch.applications.events import layer_reliability
from rocotorch.applications.events.several.networks import Networks
from rocotorch.applications.events.sparse import background, least_squares
from rocotorch.core import bank, regions, splines
from rocotorch.results.status import Status
from rocotorch.solver import tiling
from rocotorch.solver.options import Options
from rocotorch.solver.solution import Solution, Task
from rocotorch.unrolled import description
from rocotorch.unrolled.iterate import Iterate

_PIECE = 2**16  # samples of each sensor: hundreds of events, and little memory
_LEAST_GAIN = 0.02  # for each sample under an event; events vary, so more kernels always save some
_LEAST_PLAIN_GAIN = 0.15  # splitting one shape of heartbeat in two gains less than this
_FINER, _ONE_SHAPE = 8, 0.97  # shifts to a sample; and the cosine of two noisy copies of one shape


def run_bytes(shape: tuple[int, ...], options: Options) -> int:
    """The memory of the starts' spectra, on one piece."""
    samples = min(math.prod(shape[1:]), _PIECE) + 4 * options.geometry.taps
    return 200 * (options.starts or 4) * samples * shape[0] * options.most_kernels


@torch.no_grad()
def solve(task: Task) -> Solution:
    """Solve `(S, *space)` data. The signal is `(K, *grid)` and the kernels `(K, S, *size)`."""
    y, _, options, pool, known, initial, _ = task
    # 1. Take off a rough baseline.
    events, rough, unit, scaled = _prepared(y, options)

    # 2 and 3. Find the kernels on as much as one piece holds, and check them.
    tiled, status = y[0].size > _PIECE, Status.OK
    networks = Networks(replace(scaled, boundary="open") if tiled else scaled, pool)
    if known is None:
        sample = tiling.joined_blocks(events, options.kernel_size, _PIECE) if tiled else events
        found = _kernels(networks, sample, None if initial is None else _unit(initial))
        status, kernels = layer_reliability.status_of(found)[0], found.kernel[0]
        pool.advance(0.3)
    else:
        kernels = _unit(known)

    # 4. Find the signals with the kernels held, and refit all by least squares on their support.
    if tiled:
        solution = _stitched(events, kernels, networks, scaled.geometry.circular)
    else:
        state = found if known is None else networks.signals(events, kernels)
        solution = _refitted(events, state, scaled, held=known is not None)
    solution = solution._replace(
        signal=unit * solution.signal,
        reconstruction=rough + unit * solution.reconstruction,
        baseline=rough + unit * solution.baseline,
        noise=unit * solution.noise if options.noise == "auto" else options.noise,
        status=status,
    )
    return _by_convention(solution, options, known)


@torch.no_grad()
def has_second_shape(task: Task) -> bool:
    """Whether two kernels describe a `(1, N)` trace better than one does."""
    options = replace(task.options, n_kernels=2, boundary="open", starts=None, max_iter=None)
    y, enough = task.y, max(_PIECE // 8, 100 * options.geometry.taps)
    y = tiling.joined_blocks(y, options.kernel_size, enough) if y.size > enough else y
    events, _, _, scaled = _prepared(y, options)
    networks = Networks(scaled, task.pool)
    one = networks.search(events, 1)
    two = networks.search(events, 2, one.kernel[0])
    return _is_better(two, one) and not _is_one_shape(two.kernel[0, :, 0].numpy())


def _is_one_shape(kernels: np.ndarray) -> bool:
    """Whether two 1D kernels have the same shape, apart from a fractional shift."""
    first, second = fft.rfft(
        kernels / np.linalg.norm(kernels, axis=1, keepdims=True), n := 2 * kernels.shape[1]
    )
    return bool(_FINER * np.abs(fft.irfft(first * second.conj(), _FINER * n)).max() > _ONE_SHAPE)


def _prepared(y: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray, float, Options]:
    """The events at a peak of one, their baseline, their unit, and the options in that unit."""
    data, rough = y.astype(np.float64), np.zeros(y.shape)
    if options.baseline:
        rows = splines.basis(options.baseline, y.shape, options.kernel_size)
        one_sided = options.nonnegative and options.nonnegative_kernel
        rough = background.first_guess(rows, data, one_sided)
    unit = float(np.nan_to_num(np.abs(data - rough)).max()) or 1.0
    noise = options.noise if options.noise == "auto" else options.noise / unit
    return (data - rough) / unit, rough, unit, replace(options, noise=noise)


def _unit(kernels: np.ndarray) -> Tensor:
    taps = torch.from_numpy(kernels).flatten(1)
    return (taps / taps.norm(dim=1, keepdim=True)).view(kernels.shape).float()


def _kernels(networks: Networks, y: np.ndarray, guess: Tensor | None) -> Iterate:
    """The best run. Under `"auto"`, kernels are added for as long as the description shortens."""
    options = networks.options
    if options.n_kernels != "auto":
        return networks.search(y, options.most_kernels, guess)
    best = networks.search(y, 1 if guess is None else len(guess), guess)
    for count in range(best.kernel.shape[1] + 1, options.most_kernels + 1):
        more = networks.search(y, count, best.kernel[0])
        if not _is_better(more, best, _LEAST_PLAIN_GAIN):
            break
        best = more
    return best


def _is_better(more: Iterate, fewer: Iterate, least_plain_gain: float = math.inf) -> bool:
    """Whether a run with one more kernel shortens the description, and needs all of its kernels.

    The description takes a smooth misfit for coloured noise, so it can overlook a broad shape. A
    plain gain, which takes the noise as white, shows that.
    """
    samples = more.data.seen.sum()
    covered = samples.minimum(fewer.signal.count_nonzero() * more.kernel[0, 0].numel()).clamp_min(1)
    before, after = (description.length(state, smooth=False) for state in (fewer, more))
    taps = more.kernel[0, 0].numel() * samples.log()
    plain = description.length(fewer) - description.length(more) - taps
    gains = before - after > _LEAST_GAIN * covered or plain > least_plain_gain * covered
    return bool(gains) and layer_reliability.redundancy(more)[0] is None


def _refitted(y: np.ndarray, state: Iterate, options: Options, held: bool) -> Solution:
    signal = (state.source.unit * state.signal)[0].double().numpy()
    kernels = state.kernel[0].double().numpy()
    rough = Solution(signal, kernels, 0 * y, 0 * y, 0, state.layer, True, held_kernel=held)
    return least_squares.refitted(y, rough, options)


def _stitched(y: np.ndarray, kernels: Tensor, networks: Networks, circular: bool) -> Solution:
    """The answer for long data, from overlapping tiles."""
    options, pool, space = networks.options, networks.pool, y.shape[1:]
    margins = [2 * splines.knot_spacing(size) for size in options.kernel_size]
    sides = [math.ceil(n / math.ceil(n / _PIECE ** (1 / len(space)))) for n in space]
    reach = margins if len(space) == 1 else options.kernel_size
    cover = regions.tiles(space, sides, reach, circular)

    @torch.no_grad()
    def solve_tile(part: np.ndarray) -> Solution:
        return _refitted(part, networks.signals(part, kernels), options, held=True)

    whole = tiling.stitched(solve_tile, y, len(kernels), cover, options.geometry, pool.part(0.7))
    return whole._replace(iterations=1)


def _by_convention(solution: Solution, options: Options, known: np.ndarray | None) -> Solution:
    """Known kernels come back as given. Others get the typical scale and sign, strongest first."""
    if known is not None:
        used, given = (
            np.linalg.norm(h.reshape(len(h), -1), axis=1) for h in (solution.kernel, known)
        )
        return solution._replace(signal=(solution.signal.T * used / given).T, kernel=known)
    found = torch.from_numpy(solution.signal)[None, None], torch.from_numpy(solution.kernel)[None]
    sign = None if options.nonnegative or options.nonnegative_kernel else "largest"
    signal, kernels = bank.conventional(*found, sign, options.nonnegative_kernel)
    return solution._replace(signal=signal[0, 0].numpy(), kernel=kernels[0].numpy())
