"""Solving long sparse data in parts: excerpts to find the kernel on, and tiles to solve for x.

Excerpts are ranked by their variance, not by `regions.detail`, whose stride would miss a spike.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from rocotorch.core.operators import Geometry, crop, last_axes
from rocotorch.core.regions import Tile, windows
from rocotorch.solver.solution import Solution
from rocotorch.solver.workers import WorkerPool

_ARTEFACTS = 0.02  # this fraction of the blocks, the loudest, is passed over


def block_shape(space: Sequence[int], kernel_size: Sequence[int]) -> tuple[int, ...]:
    """The shape of an excerpt's blocks: several kernels long, so that little of one is edge."""
    kernels, least = {1: (10, 512), 2: (4, 32), 3: (3, 12)}[len(space)]
    return tuple(min(n, max(kernels * k, least)) for n, k in zip(space, kernel_size, strict=True))


def _spread(values: np.ndarray) -> float:
    known = values[~np.isnan(values)].astype(np.float64)
    return float(known.std() * known.size / values.size) if known.size else 0.0


def excerpt(y: np.ndarray, block: Sequence[int], samples: int) -> np.ndarray:
    """The blocks of `(C, *space)` data that vary the most, as channels: about `samples` in all."""
    blocks = [
        channel[window] for channel, window in itertools.product(y, windows(y.shape[1:], block))
    ]
    spread = np.array([_spread(values) for values in blocks])
    order = np.argsort(-spread, kind="stable")
    wanted = max(samples // math.prod(block), 1)
    lively = int(np.count_nonzero(spread > 2 * np.median(spread)) or np.count_nonzero(spread))
    skipped = min(round(_ARTEFACTS * len(blocks)), max(lively - wanted, 0))
    return np.stack([blocks[i] for i in order[skipped : skipped + wanted]]).astype(np.float64)


def joined_blocks(y: np.ndarray, kernel_size: Sequence[int], samples: int) -> np.ndarray:
    """Blocks of `(S, *space)` data, about `samples` of each sensor, end to end with gaps between.

    Busy blocks are preferred, but quieter ones come too, as they may hold other shapes.
    """
    block = block_shape(y.shape[1:], kernel_size)
    blocks = [y[:, *window] for window in windows(y.shape[1:], block)]
    order = np.argsort([-_spread(values) for values in blocks], kind="stable")
    wanted = min(max(samples // math.prod(block), 1), len(blocks))
    skipped = (len(blocks) - wanted) * np.linspace(0, 1, wanted) ** 2
    ranks = np.arange(wanted) + skipped.astype(int)
    gap = np.full((len(y), kernel_size[0], *block[1:]), np.nan)
    return np.concatenate([part for i in sorted(order[ranks]) for part in (blocks[i], gap)], 1)


def stitched(
    solve: Callable[[np.ndarray], Solution],
    y: np.ndarray,
    signals: int,
    cover: Sequence[Tile],
    geometry: Geometry,
    pool: WorkerPool,
) -> Solution:
    """Solve each tile of `(C, *space)` data under one held kernel, and join the answers.

    The joined signal has `signals` rows. `geometry` is that of a tile, whose boundary is open.
    """
    signal = np.zeros((signals, *y.shape[1:]), y.dtype)
    fit, baseline = np.zeros(y.shape, y.dtype), np.zeros(y.shape, y.dtype)

    def solve_tile(tile: Tile) -> tuple[np.ndarray, float, int, bool]:
        part = solve(y[tile.channels][last_axes(np.ix_(*tile.indices))])
        core, inner = (tile.channels, *tile.core), last_axes(tile.inner)
        signal[core] = crop(part.signal, geometry)[inner]
        fit[core], baseline[core] = part.reconstruction[inner], part.baseline[inner]
        pool.advance(1 / len(cover))
        return part.kernel, part.noise, part.iterations, part.converged

    kernels, noises, rounds, converged = zip(*pool.map(solve_tile, cover), strict=True)
    noise = float(np.median([level for level in noises if level > 0] or 0))  # gaps have none
    return Solution(
        signal, kernels[0], fit, baseline, noise, max(rounds), all(converged), held_kernel=True
    )
