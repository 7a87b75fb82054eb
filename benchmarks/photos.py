"""`Deconvolve(preset="photo")` and the `photo` network, on crops and on real shakes."""

from pathlib import Path

import numpy as np
import real
import torch
from common import parser, table

import rocotorch as rt
from rocotorch.metrics import photo_psnr, psnr

CROPS = (32, 5), (64, 5), (64, 9), (128, 9), (128, 15), (224, 15)
TOOLS = {
    "Deconvolve": lambda size: rt.Deconvolve(size, preset="photo"),
    "network": lambda size: rt.pretrained("photo"),
}


def through(layer: torch.nn.Module, y: np.ndarray) -> np.ndarray:
    """For `(count, height, width)` grey pictures."""
    with torch.no_grad():
        return torch.cat(
            [layer(part[:, None])[:, 0] for part in torch.from_numpy(y).split(4)]
        ).numpy()


def crops(data: Path, tool: str, count: int, seed: int) -> None:
    rows = []
    for side, extent in CROPS:
        y, sharp, _ = real.crops(data, side, extent, count, seed)
        out = through(TOOLS[tool]((extent, extent)), y)
        gain = psnr(out, sharp, 2, aligned=False) - psnr(y, sharp, 2, aligned=False)
        rows.append((f"{side}/{extent}", gain.mean(), f"{np.mean(gain < -1):.0%}"))
    table(f"{tool} on shaken crops", ("crop", "gain, dB", "harmed"), rows)
    rows = []
    for side, window in ((32, 5), (64, 9), (128, 15)):
        y, sharp, _ = real.crops(data, side, 1, count, seed)
        scores = psnr(through(TOOLS[tool]((window, window)), y), sharp, 2, aligned=False)
        rows.append((side, scores.mean(), f"{np.mean(scores > 35):.0%}"))
    table(f"{tool} on sharp crops", ("side", "dB", "above 35 dB"), rows)


def levin(data: Path, tool: str) -> None:
    scores, small = [], []
    for y, sharp, kernel in real.captures(data):
        images = [y, *through(TOOLS[tool](kernel.shape), np.stack([y, sharp]))]
        images.append(through(rt.Deconvolve(kernel=kernel, preset="photo"), y[None])[0])
        scores.append([photo_psnr(image, sharp) for image in images])
        small.append(max(kernel.shape) <= 15)
    names = "blurred input", "blind", "sharp photograph in", "Deconvolve with the measured kernel"
    rows = [
        (n, c.mean(), c.min(), c[small].mean())
        for n, c in zip(names, np.transpose(scores), strict=True)
    ]
    table(f"{tool} on the Levin captures, dB", ("", "mean", "worst", "kernels up to 15"), rows)


def lai(data: Path) -> None:
    rows = []
    for name, y, sharp, window in real.lai(data):
        result = rt.deconvolve(y, (window, window), preset="photo", channel_axis=-1)
        before, after = (photo_psnr(x.mean(2), sharp.mean(2), 20) for x in (y, result.signal))
        rows.append((name, after - before, result.status.name))
    rows.append(("mean", np.mean([row[1] for row in rows]), ""))
    for name, y in real.night(data).items():
        rows.append(
            (name, "", rt.deconvolve(y, (45, 45), preset="photo", channel_axis=-1).status.name)
        )
    table("The photographs of Lai et al.", ("", "gain, dB", "verdict"), rows)


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--crops", type=int, default=68)
    options.add_argument("--tool", choices=TOOLS, nargs="+", default=list(TOOLS))
    arguments = options.parse_args()
    for tool in arguments.tool:
        crops(arguments.data, tool, arguments.crops, arguments.seed)
        levin(arguments.data, tool)
    if "Deconvolve" in arguments.tool:
        lai(arguments.data)
