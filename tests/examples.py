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
