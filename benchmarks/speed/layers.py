"""The layers: their latency, the gradient of `Deconvolve`, and `ROCO` at image sizes."""

from functools import partial

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared.common import (
    in_fresh_process,
    parser,
    peak_gigabytes,
    side_by_side,
    table,
    trials,
)


def gradient(seed: int, count: int = 20, directions: int = 24) -> None:
    """Central differences along random directions, against the gradient's own slopes along them."""
    torch.manual_seed(seed)
    layer, cosines, step = rt.Deconvolve(10), [], 1e-5
    for y in torch.from_numpy(trials(400, 0.05, count, seed, snr=30, boundary="open").y):
        y, weights = y[None, None].requires_grad_(), torch.randn(400, dtype=y.dtype)
        (layer(y) @ weights).sum().backward()
        moves = torch.randn(directions, 1, 400, dtype=y.dtype)
        with torch.no_grad():
            slopes = ((layer(y + step * moves) - layer(y - step * moves)) @ weights) / (2 * step)
        cosines.append(float(torch.cosine_similarity(slopes, (moves * y.grad).sum(2), 0)))
    row = f"{np.median(cosines):.6f}", f"{np.mean(np.greater(cosines, 0.99)):.0%}"
    table("The gradient's cosine with finite differences", ("median", "above 0.99"), [row])


def forward_and_backward(taps: int) -> float:
    """Returns the growth of the process's peak memory."""
    y, before = torch.rand(1, 1, 256, 256, requires_grad=True), peak_gigabytes()
    rt.ROCO((taps, taps), 10)(y).square().sum().backward()
    return peak_gigabytes() - before


def image_sizes() -> None:
    sizes = 5, 9, 15, 31
    seconds = side_by_side(*[lambda k=k: forward_and_backward(k) for k in sizes], rounds=3)
    rows = [
        (k, t, in_fresh_process(forward_and_backward, k))
        for k, t in zip(sizes, seconds, strict=True)
    ]
    table("ROCO, 10 iterations, forward and backward, 256×256", ("side", "seconds", "GB"), rows)


@torch.no_grad()
def latency() -> None:
    digit, picture, trace = (1, 1, 28, 28), (1, 1, 224, 224), (1, 1, 400)
    shapes = {
        "digits": digit,
        "text": digit,
        "print": picture,
        "photo-fast": picture,
        "spikes": trace,
    }
    works = [partial(rt.pretrained(name), torch.rand(shape)) for name, shape in shapes.items()]
    milliseconds = np.multiply(side_by_side(*works, rounds=9), 1000)
    table("Latency", ("", "input", "ms"), zip(shapes, shapes.values(), milliseconds, strict=True))


if __name__ == "__main__":
    torch.set_num_threads(1)
    latency()
    gradient(parser(__doc__).parse_args().seed)
    image_sizes()
