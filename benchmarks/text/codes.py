"""QR codes that zxing-cpp reads after deblurring; and the picture at the top of the README."""

from pathlib import Path

import torch

import rocotorch as rt
from benchmarks.shared.common import parser, table
from benchmarks.shared.ink import are_read, codes, digits, text_networks
from rocotorch.results.drawing import blank_figure

COUNT = 96


def shaken(seed: int) -> None:
    rows = []
    for extent in (9, 13):
        (y, x, h), texts = codes(extent, COUNT, seed)
        networks = text_networks(kernel_size=(extent, extent))
        text = {"text": networks["text"]}
        found = rt.evaluate(networks | {"photo-fast": "photo-fast"}, (y, x, h)).scores
        found["text, given h"] = rt.evaluate(text, (y, x, h), known_kernel=True).scores["text"]
        found["text, sharp in"] = rt.evaluate(text, (x, x)).scores["text"]
        cells = [
            f"{are_read(s.signal, texts).mean():.0%}, {s.psnr.mean():.1f}" for s in found.values()
        ]
        rows.append((extent, *cells))
    table("Codes read, and their mean dB", ("shake", *found), rows)


@torch.no_grad()
def picture(data: Path, seed: int, path: Path) -> None:
    """The first digit and the first code of this seed."""
    batches = digits(data, "test", "motion", seed, 1, kernel_size=(7, 7)), codes(9, 1, seed)[0]
    figure = blank_figure(11, 2.15)
    for (y, _, h), panels in zip(batches, figure.subplots(1, 6).reshape(2, 3), strict=True):
        networks = text_networks(kernel_size=h.shape[1:])
        shown = {"blurred": y, "fixed layer": networks["ROCO"](y), "trained": networks["text"](y)}
        for panel, (title, image) in zip(panels, shown.items(), strict=True):
            panel.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    shaken(arguments.seed)
    picture(arguments.data, arguments.seed, arguments.output / "digit-and-code.png")
