"""Pictures and small networks that several test files use."""

import numpy as np
import torch

import rocotorch as rt


def rectangles(side, channels=(), seed=0):
    rng, image = np.random.default_rng(seed), np.zeros((side, side, *channels))
    for top, left, height, width in rng.integers(0, side - 10, (side // 4, 4)):
        image[top : top + height // 3 + 5, left : left + width // 3 + 5] = rng.random(channels)
    return image


def picture(*shape, dtype=torch.float32):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=dtype) ** 3


def learned(**options):
    parts = {"initializer": rt.KernelNet((3, 3), width=4), "prior": rt.ConvPrior(width=4)}
    return rt.UnrolledROCO((3, 3), 2, **parts, **options)


MODULES = {
    "layer": lambda: rt.ADMMLayer((3, 3), learn_rho=True, rho=5),
    "fixed": lambda: rt.ROCO((3, 3), 3),
    "paper": lambda: rt.UnrolledROCO((3, 3), 3, method="paper", rho=20, boundary="circular"),
    "edges": lambda: rt.ROCO((3, 3), 2, prior="edges", noise="auto", learn_rho=True),
    "learned": learned,
}


def shaken(side, extent, channels=(), seed=2, noise=0.003):
    """A blurred crop of rectangles, the sharp crop, and the kernel."""
    x, h = rectangles(side + 2 * extent, channels), rt.data.motion_kernel((extent, extent), seed)
    inside = (slice(extent, -extent),) * 2
    y = rt.convolve(x, h.reshape(h.shape + (1,) * len(channels)))[inside]
    return y + noise * np.random.default_rng(seed).standard_normal(y.shape), x[inside], h


def stars(places, peaks, side=96, width=1.4):
    """Gaussian stars at fractional places."""
    rows, columns = np.ogrid[:side, :side]
    squares = [(rows - i) ** 2 + (columns - j) ** 2 for i, j in places]
    return np.tensordot(peaks, np.exp(-np.array(squares) / (2 * width**2)), 1)


def calcium(onsets, length, rng, rise=1.0, decay=15.0, noise=0.05):
    lags = np.arange(120)
    h = np.exp(-lags / decay) - np.exp(-(lags + 1) / rise)
    events = np.convolve(np.bincount(onsets, minlength=length), h / h.max())[:length]
    return events + noise * rng.standard_normal(length)


def pulses(seed=0, length=4000):
    """Smooth pulses of 25 taps in noise of 0.04, their places, and their shape."""
    rng, lags = np.random.default_rng(seed), np.arange(-12, 13)
    h = np.exp(-((lags + 3) ** 2) / 5) - 0.4 * np.exp(-((lags - 3) ** 2) / 14)
    places = np.sort(rng.choice(np.arange(40, length - 40, 30), length // 100, replace=False))
    x = np.bincount(
        places + rng.integers(6, size=len(places)), rng.normal(1, 0.1, len(places)), length
    )
    return rt.convolve(x, h) + 0.04 * rng.standard_normal(length), np.flatnonzero(x), h


def shaken_digits(count, noise=0.01):
    """A batch of digits, each under its own 5×5 shake; the sharp digits; and the kernels."""
    x, rng = rt.data.digits()[:count, None], np.random.default_rng(0)
    h = np.stack([rt.data.motion_kernel((5, 5), rng) for _ in x])
    y = np.stack([rt.convolve(*pair, boundary="circular") for pair in zip(x, h, strict=True)])
    return [torch.tensor(part).float() for part in (y + noise * rng.standard_normal(y.shape), x, h)]


def blocks(extent):
    """A batch of one shaken block code, dark on light; the sharp code; and the kernel."""
    rng = np.random.default_rng(0)
    ink = np.pad(np.kron(rng.random((21, 21)) < 0.5, np.ones((3, 3))), 12)
    h = rt.data.motion_kernel((extent, extent), rng)
    y = 0.85 - 0.7 * rt.convolve(ink, h) + 0.01 * rng.standard_normal(ink.shape)
    return *(torch.tensor(part).float()[None, None] for part in (y, 0.85 - 0.7 * ink)), h
