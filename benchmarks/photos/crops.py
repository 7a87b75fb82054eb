"""`Deconvolve(preset="photo")` and the two photo networks, on crops and on real shakes."""

from pathlib import Path

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table
from rocotorch.metrics import kernel_cosine, photo_psnr, psnr

CROPS = (32, 5), (64, 5), (64, 9), (128, 9), (128, 15), (224, 15)
TOOLS = {
    "Deconvolve": lambda size: rt.Deconvolve(size, preset="photo"),
    "photo": lambda size: rt.pretrained("photo"),
    "photo-fast": lambda size: rt.pretrained("photo-fast"),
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


def verdict(data: Path, count: int, seed: int) -> None:
    gains, reliable = [], []
    for side, extent in CROPS[3:]:
        y, sharp, _ = real.crops(data, side, extent, count, seed)
        result = rt.deconvolve(y, (extent, extent), preset="photo")
        gains += list(
            psnr(result.signal, sharp, 2, aligned=False) - psnr(y, sharp, 2, aligned=False)
        )
        reliable += list(result.reliable)
    groups = {
        "under −1 dB": np.less(gains, -1),
        "under 1 dB": np.less(gains, 1),
        "over 3 dB": np.greater(gains, 3),
    }
    rows = [
        (k, part.sum(), f"{1 - np.mean(reliable, where=part):.0%}") for k, part in groups.items()
    ]
    table("The verdict on crops of 128 and 224", ("gain", "crops", "called unreliable"), rows)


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
            (name, "", rt.deconvolve(y, (55, 55), preset="photo", channel_axis=-1).status.name)
        )
    table("The photographs of Lai et al.", ("", "gain, dB", "verdict"), rows)


def lamplit(data: Path, seed: int) -> None:
    scores = []
    for y, sharp, kernel in real.lamplit(data, 40, seed):
        result = rt.deconvolve(y, kernel.shape, preset="photo")
        gain = photo_psnr(result.signal.clip(0, 1), sharp) - photo_psnr(y, sharp)
        scores.append((result.reliable, kernel_cosine(result.kernel, kernel), gain))
    reliable, cosine, gain = np.transpose(scores)
    rows = [
        (name, part.sum(), np.median(cosine[part]), gain[part].mean(), gain[part].min())
        for name, part in (("reliable", reliable > 0), ("unreliable", reliable == 0))
        if part.any()
    ]
    table("Simulated night scenes", ("", "count", "kernel cosine", "gain, dB", "least"), rows)


def blown(data: Path) -> None:
    rows = []
    for share in (0, 0.1):
        cosines = []
        for y, _, kernel in real.captures(data):
            clipped = np.minimum(y, np.quantile(y, 1 - share))
            found = rt.deconvolve(clipped, kernel.shape, preset="photo").kernel
            cosines.append(kernel_cosine(found, kernel))
        rows.append((f"{share:.0%}", np.mean(cosines), min(cosines)))
    table("The Levin captures with blown highlights", ("clipped", "kernel cosine", "worst"), rows)


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--crops", type=int, default=68)
    options.add_argument("--tool", choices=TOOLS, nargs="+", default=list(TOOLS))
    arguments = options.parse_args()
    for tool in arguments.tool:
        crops(arguments.data, tool, arguments.crops, arguments.seed)
        levin(arguments.data, tool)
    if "Deconvolve" in arguments.tool:
        verdict(arguments.data, arguments.crops, arguments.seed)
        lai(arguments.data)
        lamplit(arguments.data, arguments.seed)
        blown(arguments.data)
