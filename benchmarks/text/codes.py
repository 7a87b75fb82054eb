"""Simulated and real codes that zxing-cpp reads after deblurring; and rendered scenes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import rocotorch as rt
from benchmarks.shared.codes import is_read, real_codes
from benchmarks.shared.common import parser, side_by_side, table
from benchmarks.shared.ink import are_read, codes
from rocotorch.train import PrintDataModule

COUNT = 96


def simulated(data: Path, seed: int) -> None:
    columns = []
    for extent in (9, 13):
        (y, x, h), texts = codes(extent, COUNT, seed)
        text = rt.pretrained("text", kernel_size=(extent, extent))
        networks = {"photo-fast": "photo-fast", "print": "print", "text": text}
        found = rt.evaluate(networks, (y, x, h)).scores
        found["text, given h"] = rt.evaluate({"": text}, (y, x, h), known_kernel=True).scores[""]
        columns.append([f"{are_read(each.signal, texts).mean():.0%}" for each in found.values()])
    table(
        "Simulated QR codes read", ("", "9 pixels", "13 pixels"), zip(found, *columns, strict=True)
    )


def unsharp_mask(y: Tensor) -> Tensor:
    return y + 1.5 * (y - torch.from_numpy(ndimage.gaussian_filter(y.numpy(), (0, 0, 2, 2))))


@torch.no_grad()
def real(data: Path, seed: int) -> None:
    tools: dict[str, Callable[[Tensor], Tensor]] = {
        "as they came": lambda y: y,
        "unsharp mask": unsharp_mask,
        "photo-fast": rt.pretrained("photo-fast"),
        "text": rt.pretrained("text", kernel_size=(9, 9)),
        "print": rt.pretrained("print"),
        "print, srgb=True": rt.pretrained("print", srgb=True),
    }
    for name, pictures in real_codes(data).items():
        batches = [(torch.tensor(y).float()[None, None], text) for y, text in pictures]
        read = {
            label: np.array([is_read(tool(y)[0, 0].numpy(), text) for y, text in batches])
            for label, tool in tools.items()
        }
        before = read["as they came"]
        rows = [(k, v.sum(), (v & ~before).sum(), (before & ~v).sum()) for k, v in read.items()]
        table(f"{name}: {len(before)} real codes", ("", "read", "gained", "lost"), rows)


@torch.no_grad()
def scenes(data: Path, seed: int) -> None:
    networks = {name: rt.pretrained(name) for name in ("photo-fast", "print")}
    found = rt.evaluate(networks, PrintDataModule(crop=128, seed=seed), count=512, aligned=False)
    y = torch.rand(1, 1, 224, 224)
    seconds = side_by_side(*[lambda each=each: each(y) for each in networks.values()], rounds=15)
    rows = [
        (name, found.gain(name).mean(), f"{np.mean(found.gain(name) < -1):.1%}", time / seconds[0])
        for name, time in zip(networks, seconds, strict=True)
    ]
    table("512 rendered test scenes", ("", "gain, dB", "harmed", "time on 224 × 224"), rows)


if __name__ == "__main__":
    options, parts = parser(__doc__, data=True), {f.__name__: f for f in (simulated, real, scenes)}
    options.add_argument("--parts", choices=parts, nargs="+", default=list(parts))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    for name in arguments.parts:
        parts[name](arguments.data, arguments.seed)
