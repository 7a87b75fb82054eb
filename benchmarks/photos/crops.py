"""The photo layers on crops: shake, defocus, JPEG, a known kernel, and the check."""

from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table
from benchmarks.shared.pictures import PHOTO_LAYERS

SHAKES = (32, 5), (64, 5), (64, 9), (128, 9), (128, 15), (224, 15)
BELL = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5)
CROPS = {
    **{f"{side}/{extent}": (side, extent, {}) for side, extent in SHAKES},
    "128, defocus of radius 3": (128, 9, {"blur": rt.data.defocus_kernel((9, 9), radius=3)}),
    "128, Gaussian of σ = 1.5": (128, 13, {"blur": BELL}),
    "224/15, gamma and JPEG": (224, 15, {"gamma": 2.2, "jpeg": 85}),
}


def blurred(data: Path, tool: str, count: int, seed: int) -> None:
    rows, checked = [], []
    for name, (side, extent, options) in CROPS.items():
        crops = real.crops(data, side, extent, count, seed, **options)
        found = rt.evaluate({tool: PHOTO_LAYERS[tool]((extent, extent))}, crops)
        gain, flagged = found.gain(tool), 1 - found.scores[tool].reliable
        rows.append((name, gain.mean(), f"{np.mean(gain < -1):.1%}"))
        checked += [np.stack([gain, flagged])] * (side >= 128)
    table(f"{tool} on blurred crops", ("crop", "gain, dB", "harmed"), rows)
    gain, flagged = np.concatenate(checked, 1)
    groups = {"under 1 dB": gain < 1, "over 3 dB": gain > 3}
    rows = [(name, part.sum(), f"{flagged[part].mean():.1%}") for name, part in groups.items()]
    table("Its check on those of 128 and 224", ("gain", "crops", "flagged"), rows)


def sharp(data: Path, tool: str, count: int, seed: int) -> None:
    rows = []
    for side, window in ((32, 5), (64, 9), (128, 15)):
        crops = real.crops(data, side, 1, count, seed)[:2]
        psnr = rt.evaluate({tool: PHOTO_LAYERS[tool]((window, window))}, crops).scores[tool].psnr
        rows.append((side, psnr.mean(), f"{np.mean(psnr > 35):.0%}"))
    table(f"{tool} on sharp crops", ("side", "dB", "above 35 dB"), rows)


def known(data: Path, count: int, seed: int) -> None:
    y, x, h = real.crops(data, 128, 15, count, seed)
    layers = {name: PHOTO_LAYERS[name]((15, 15)) for name in ("photo-fast", "Deconvolve")}
    found = rt.evaluate(layers, (y, x, h), known_kernel=True)
    rows = [(f"{name}, given h", found.gain(name).mean()) for name in layers]
    rough = torch.from_numpy(ndimage.gaussian_filter(h, (0, 1, 1)))
    with torch.no_grad():
        refined = layers["photo-fast"](y, initial_kernel=rough)
    after, before = (rt.metrics.psnr(each, x, 2, aligned=False).mean() for each in (refined, y))
    rows.append(("photo-fast, from h smoothed by σ = 1", float(after - before)))
    table("Crops 128/15 with a kernel", ("", "gain, dB"), rows)


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--crops", type=int, default=68)
    options.add_argument("--tool", choices=PHOTO_LAYERS, nargs="+", default=list(PHOTO_LAYERS))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    for tool in arguments.tool:
        blurred(arguments.data, tool, arguments.crops, arguments.seed)
        sharp(arguments.data, tool, arguments.crops, arguments.seed)
    if "photo-fast" in arguments.tool:
        known(arguments.data, arguments.crops, arguments.seed)
