"""Whole shipped networks in ONNX Runtime, and under `torch.compile`. It needs the `dev` extra."""

from pathlib import Path

import onnxruntime
import torch

import rocotorch as rt
from benchmarks.shared.common import parser, side_by_side, table, timed

NETWORKS = "digits", "print", "text", "spikes", "mnist", "photo-fast"


def blurred(name: str, batch: int, side: int) -> torch.Tensor:
    if name == "spikes":
        rows = [rt.data.synthetic(10 * side, 10, snr=25, seed=seed).y for seed in range(batch)]
        return torch.stack([torch.tensor(row).float()[None] for row in rows])
    if name in ("photo-fast", "print"):
        corners = range(150, 150 + 40 * batch, 40)
        sharp = [rt.data.photograph()[:, i : i + 2 * side, i : i + 2 * side + 5] for i in corners]
        x = torch.stack([torch.tensor(each) for each in sharp])
    else:
        x = torch.nn.functional.pad(
            torch.tensor(rt.data.digits()[:batch, None]), [0, side - 28] * 2
        )
    y = rt.convolve(x.float(), rt.data.motion_kernel((5, 5), seed=side))
    return y + 0.01 * torch.randn(y.shape)


@torch.no_grad()
def in_onnx(name: str, folder: Path) -> tuple:
    network, y, path = rt.pretrained(name), blurred(name, 2, 30), folder / f"{name}.onnx"
    seconds = timed(rt.nn.to_onnx, network, y, path, overwrite=True)[1]
    session = onnxruntime.InferenceSession(path)
    other = blurred(name, 3, 41)
    errors = [
        (torch.from_numpy(session.run(None, {"y": each.numpy()})[0]) - network(each)).abs().max()
        for each in (other, torch.full_like(other, 0.5), torch.zeros_like(other))
    ]
    return name, seconds, *map(float, errors)


@torch.no_grad()
def compiled(name: str) -> tuple:
    network, y = rt.pretrained(name), blurred(name, 8, 32)
    fast = torch.compile(network, fullgraph=True)
    answer, seconds = timed(fast, y)
    eager, after = side_by_side(lambda: network(y), lambda: fast(y))
    return name, seconds, float((answer - network(y)).abs().max()), eager / after


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--network", choices=NETWORKS, nargs="+", default=NETWORKS)
    options.add_argument("--compile", action="store_true", help="try torch.compile instead")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(arguments.seed)
    if arguments.compile:
        rows = [compiled(name) for name in arguments.network]
        table("torch.compile", ("", "seconds to compile", "largest error", "times faster"), rows)
    else:
        rows = (in_onnx(name, arguments.output) for name in arguments.network)
        table("ONNX", ("", "seconds", "largest error: a new size", "constant", "zero"), rows)
