"""The layers for photographs, and simulated star fields and large photographs."""

import numpy as np
from scipy import ndimage, signal

import rocotorch as rt

WINDOW, SKY = (15, 15), 100
PHOTO_LAYERS = {  # each is made from the true kernel's size, which only the solver is told
    "photo-fast": lambda size: rt.pretrained("photo-fast"),
    "photo": lambda size: rt.pretrained("photo"),
    "Deconvolve": lambda size: rt.Deconvolve(size, preset="photo"),
}


def field(
    rng: np.random.Generator, side: int = 256, count: int = 300
) -> tuple[np.ndarray, np.ndarray]:
    """Moffat stars between pixels, with peaks from 4 to 400 deviations of the sky."""
    places, light = rng.uniform(0, side - 1, (count, 2)), np.full((side, side), float(SKY))
    peaks = np.sqrt(SKY) * np.exp(rng.uniform(np.log(4), np.log(400), count))
    alpha = rng.uniform(2.5, 4) / (2 * np.sqrt(2 ** (1 / 3) - 1))  # from the width at half height
    for place, peak in zip(places, peaks, strict=True):
        near = tuple(slice(max(int(c) - 20, 0), min(int(c) + 21, side)) for c in place)
        rows, columns = np.ogrid[near]
        light[near] += (
            peak * (1 + ((rows - place[0]) ** 2 + (columns - place[1]) ** 2) / alpha**2) ** -3
        )
    return rng.poisson(light).astype(float), places


def photograph(pixels: int, rng: np.random.Generator) -> tuple:
    height, width = (round((pixels * ratio) ** 0.5 / 50) for ratio in (3 / 4, 4 / 3))
    levels = ndimage.zoom(rng.random((height, width), np.float32), 50, order=1)
    colours = rng.random((8, 3), np.float32)[(8 * levels).astype(np.uint8).clip(max=7)]
    kernel = rt.data.motion_kernel((31, 31), rng).astype(np.float32)
    y = np.stack([signal.oaconvolve(colours[..., c], kernel, "same") for c in range(3)], -1)
    y += 0.003 * rng.standard_normal(y.shape, np.float32)
    return y, (31, 31), {"preset": "photo", "channel_axis": -1}, kernel
