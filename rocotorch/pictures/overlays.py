"""The parts of a frame that were added after the blur: bars, padding, captions and logos.

Their edges are sharp, so they would pull the kernel toward no blur at all. Frames are
`(B, C, height, width)`, with NaN where missing. All of it can be exported.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from rocotorch.core.proximal import per_sample
from rocotorch.noise.level import quantile

_NOISELESS_RUN = 24  # equal pixels in a line; noise gives no such run, and JPEG's blocks seldom do
# A fraction of the frame's deviation: a bar's rows stay this near to its first row's mean.
_BAR_FLATNESS = 0.15
# A bar's step passes 3 of the picture's next steps by this fraction of the deviation.
_BAR_EDGE = 3, 0.3
_TILE_PIXELS = 8  # pixels
# A fraction of the local range: a bend this large, on both axes, has passed through no blur.
_SHARP_CURVATURE = 0.75
# Times the bend of a typical tile, which noise and texture do not reach.
_CURVATURE_OVER_TYPICAL = 6
_MOST_SHARP_TILES = 0.25  # fraction of the tiles: with more sharp ones, the picture itself is sharp
# White noise gives 1.5, and chance adds this over the root of the pixels.
_COMB_RATIO, _COMB_BY_CHANCE = 3, 50


def find(frames: Tensor) -> Tensor:
    """`(B, 1, height, width)`: true where a pixel does not share its frame's blur."""
    grey = _grey(frames)
    observed, centred = ~grey.isnan(), _centred(grey)
    found = _noiseless(grey) | _noiseless(grey.mT).mT | _all_bars(centred, observed)
    return observed & (found | _sharp_tiles(centred, observed & ~found))


def padding(frames: Tensor) -> Tensor:
    """The part of `find` that is plain bars along the edges. Sharp print is not included."""
    grey = _grey(frames)
    return _all_bars(_centred(grey), ~grey.isnan())


def captions(frames: Tensor) -> Tensor:
    """The part of `find` that is sharp in a blurred frame, such as a subtitle or a logo."""
    grey = _grey(frames)
    return ~grey.isnan() & _sharp_tiles(_centred(grey), ~grey.isnan())


def _all_bars(centred: Tensor, observed: Tensor) -> Tensor:
    count = observed.sum((2, 3), keepdim=True).clamp_min(1)
    deviation = (centred.square().sum((2, 3), keepdim=True) / count).sqrt()
    return observed & (_bars(centred, deviation) | _bars(centred.mT, deviation).mT)


def _centred(grey: Tensor) -> Tensor:
    """The pictures less their means, with zero where missing."""
    count = (~grey.isnan()).sum((2, 3), keepdim=True).clamp_min(1)
    return (grey - grey.nan_to_num().sum((2, 3), keepdim=True) / count).nan_to_num()


def is_interlaced(frames: Tensor) -> Tensor:
    """`(B,)`: whether each line is far more like the next but one than like the next.

    The odd and the even lines were then taken at different times, and share no blur.
    """
    grey = _grey(frames)[:, 0]

    def is_combed(rows: Tensor) -> Tensor:
        bends = F.pad(rows, [0, 0, 0, 3], value=torch.nan).diff(2, 1)
        odd, even = bends[:, :-1], bends[:, :-1] + bends[:, 1:]
        observed = ~even.isnan()
        near, far = (part.where(observed, 0).square().sum((1, 2)) for part in (odd, even))
        return near > far * (_COMB_RATIO + _COMB_BY_CHANCE * (observed.sum((1, 2)) + 1).rsqrt())

    return is_combed(grey) | is_combed(grey.mT)


def _grey(frames: Tensor) -> Tensor:
    """The mean of the channels, at a peak of one and without a gradient."""
    grey = frames.detach().to(torch.promote_types(frames.dtype, torch.float32)).mean(1, True)
    return grey / per_sample(grey.nan_to_num().flatten(1).abs().amax(1), grey).clamp_min(1e-30)


def _noiseless(grey: Tensor) -> Tensor:
    """The pixels in a long run of equal values along a row."""
    width = grey.shape[3]

    def sums(flags: Tensor, before: int, length: int) -> Tensor:
        total = F.pad(flags.int(), [before + 1, length]).cumsum(3, dtype=torch.int32)
        return total.narrow(3, length, width) - total.narrow(3, 0, width)

    equal = grey == F.pad(grey, [0, 1], value=torch.nan).narrow(3, 1, width)
    return (
        sums(
            sums(equal, 0, _NOISELESS_RUN - 1) == _NOISELESS_RUN - 1,
            _NOISELESS_RUN - 1,
            _NOISELESS_RUN,
        )
        > 0
    )


def _bars(grey: Tensor, deviation: Tensor) -> Tensor:
    """The plain rows at the top and the bottom, if they end in a sharp step. They may be noisy."""
    height = grey.shape[2]

    def from_top(rows: Tensor) -> Tensor:
        level = rows[:, :, :1].mean(3, keepdim=True)
        distance = (rows - level).abs().mean(3, keepdim=True)
        plain = (distance > _BAR_FLATNESS * deviation).int().cumsum(2) == 0
        end = plain.sum(2, keepdim=True).expand(-1, -1, 1, rows.shape[3])
        last, inside, deeper = (rows.gather(2, (end + i).clamp(0, height - 1)) for i in (-1, 1, 3))
        step, typical = ((inside - row).abs().mean(3, keepdim=True) for row in (last, deeper))
        return plain & (step > _BAR_EDGE[0] * typical + _BAR_EDGE[1] * deviation)

    return from_top(grey) | from_top(grey.flip(2)).flip(2)


def _sharp_tiles(grey: Tensor, observed: Tensor) -> Tensor:
    """The few tiles with a strong edge, among neighbours that are sharp on both axes."""
    height, width = grey.shape[2:]

    def highest(values: Tensor) -> Tensor:
        return F.max_pool2d(
            F.pad(values, [0, _TILE_PIXELS, 0, _TILE_PIXELS], mode="replicate"), _TILE_PIXELS
        )

    def around(tiles: Tensor) -> Tensor:
        return F.max_pool2d(tiles, 3, 1, 1)

    wider = F.pad(grey.where(observed, torch.nan), [1, 1, 1, 1], mode="replicate")
    pairs = (
        wider[..., 1:-1, 2:] + wider[..., 1:-1, :-2],
        wider[..., 2:, 1:-1] + wider[..., :-2, 1:-1],
    )
    across, down = (highest((pair - 2 * grey).abs().nan_to_num() * observed) for pair in pairs)
    bend, span = across.maximum(down), around(highest(grey)) + around(highest(-grey))
    typical = per_sample(quantile(bend.where(bend > 0, torch.nan).flatten(1), 2), bend)
    both = around(across).minimum(around(down))
    sharp = (both > _SHARP_CURVATURE * span) & (
        both.minimum(bend) > _CURVATURE_OVER_TYPICAL * typical
    )
    sharp = sharp & (sharp.float().mean((2, 3), keepdim=True) < _MOST_SHARP_TILES)
    rows, columns = (torch.arange(n, device=grey.device) // _TILE_PIXELS for n in (height, width))
    return sharp.index_select(2, rows).index_select(3, columns)
