"""The photo layers on whole photographs: the sets of Levin and of Lai, and night scenes."""

from pathlib import Path

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table
from benchmarks.shared.pictures import PHOTO_LAYERS
from rocotorch.metrics import kernel_cosine, photo_psnr


@torch.no_grad()
def levin(data: Path, tool: str) -> None:
    layers = {tool: PHOTO_LAYERS[tool]}
    if tool == "photo-fast":
        layers["in a window of 31"] = lambda size: rt.pretrained(tool, kernel_size=(31, 31))
    if tool == "Deconvolve":
        layers["with the measured kernel"] = lambda size: rt.Deconvolve(kernel=h, preset="photo")
    scores, small = [], []
    for y, sharp, h in real.captures(data):
        blurred, steady = (torch.from_numpy(each)[None, None] for each in (y, sharp))
        answers = [blurred, *[make(h.shape)(blurred) for make in layers.values()]]
        answers.append(layers[tool](h.shape)(steady))
        scores.append([photo_psnr(answer[0, 0].numpy(), sharp) for answer in answers])
        small.append(max(h.shape) <= 15)
    names = "blurred input", *layers, "sharp photograph in"
    columns = zip(names, np.transpose(scores), strict=True)
    rows = [(name, each.mean(), each.min(), each[small].mean()) for name, each in columns]
    table("The Levin captures, dB", ("", "mean", "worst", "kernels up to 15"), rows)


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
    table("The photographs of Lai et al.", ("", "gain, dB", "status"), rows)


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
    options.add_argument("--tool", choices=PHOTO_LAYERS, nargs="+", default=list(PHOTO_LAYERS))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    for tool in arguments.tool:
        levin(arguments.data, tool)
    if "Deconvolve" in arguments.tool:
        lai(arguments.data)
        lamplit(arguments.data, arguments.seed)
        blown(arguments.data)
