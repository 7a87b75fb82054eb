"""Taking a part of large data, because a statistic needs no more and sorting it all is slow."""

from rocotorch.core.operators import Array, last_axes

_QUANTILE_SAMPLES = 2**16  # samples; a quantile of this many is good to about one percent


def subsample(values: Array, count: int = _QUANTILE_SAMPLES) -> Array:
    """About `count` evenly spaced values from the last axis.

    The stride is odd, so that it does not fall into step with a picture's rows.
    """
    return values[..., :: values.shape[-1] // count | 1]


def middle(values: Array, side: int, ndim: int) -> Array:
    """The central box of at most `side` samples along each of the last `ndim` axes."""
    spans = [slice(max(n // 2 - side // 2, 0), n // 2 + side // 2) for n in values.shape[-ndim:]]
    return values[last_axes(spans)]
