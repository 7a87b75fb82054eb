"""Fit the scalars of `preset="text"`, and print the tables of applications/text/schedules.py.

It goes on from the present tables. Each step sums one batch's unit gradient from every task, so
that no task rules the others. Only MNIST's training split and generated pictures are used.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torchvision.datasets import MNIST

import rocotorch as rt
from benchmarks.shared.common import parser
from rocotorch.applications.text import schedules
from rocotorch.core import crop
from rocotorch.train import Blur, losses
from rocotorch.train.datasets import Ink

# Each is a blur, the side of the pictures (28 for digits), the batch, and whether it has 8 bits.
SHAKES = (
    (Blur("motion", (5, 5), (7e-4, 0.03)), 28, 16, False),
    (Blur("mixed", (7, 7), (1e-4, 0.05)), 28, 12, True),
    (Blur("mixed", (9, 9), (0.003, 0.04), "open"), 72, 3, False),
    (Blur("motion", (13, 13), (0.005, 0.04), "open"), 84, 4, False),
)
SIGNED = (
    (Blur("paper", (1, 9), (5e-4, 0.03)), 28, 12, False),
    (Blur("paper", (3, 3), (5e-4, 0.03)), 28, 4, False),
)
SUPERVISED_EVERY = 4  # layers


def batch(ink: Ink, task: tuple, rng: np.random.Generator) -> list[Tensor]:
    blur, side, count, in_bytes = task
    sharp = [ink.draw(i, rng, side, blur) for i in rng.integers(len(ink), size=count)]
    y, kernel = map(torch.stack, zip(*[blur.of_larger(x, rng) for x in sharp], strict=True))
    if in_bytes:
        y[::2] = (255 * y[::2].clamp(0, 1)).round() / 255
    return [y, crop(torch.stack(sharp), blur.geometry), kernel]


def loss(task: tuple, data: list[Tensor], signed: bool, rho: Tensor) -> Tensor:
    (blur, side, *_), (y, sharp, kernel) = task, data
    options = {"boundary": blur.boundary, "nonnegative_kernel": not signed}
    network = rt.ROCO(blur.kernel_size, preset="text", **options)
    network.layer.trained = torch.nn.Parameter(rho.detach())  # so that its gradient is damped
    network.layer.first_rho, network.layer.rho_growth = rho[0], rho[1] / rho[0]
    state, total = network.start(y), 0
    for i, layer in enumerate(network.layers, 1):
        state = layer(state)
        if i % SUPERVISED_EVERY == 0:
            x, h = network.plan.finish(state)
            x = rt.metrics.align(x, sharp, 2) if signed else x
            error = losses.psnr_loss(x, sharp, ceiling=(65 if signed else 55) if side == 28 else 30)
            error = error if signed else error + losses.kernel_loss(h, kernel) / 2
            total = total + error * (i / len(network.layers)) ** 2
    return total


def fit(data: Path, signed: bool, steps: int, rate: float, seed: int) -> None:
    rng, ink = np.random.default_rng(seed), Ink(MNIST(data / "mnist").data[:55_000])
    tables = {
        "RHO": {"rho": schedules.RHO_RANGE},
        "STEP": schedules.STEP,
        "THRESHOLD": schedules.THRESHOLD,
    }
    rows = [(table, name) for table in tables.values() for name in table]
    logs = [
        torch.tensor(table[name][signed]).float().log().requires_grad_() for table, name in rows
    ]
    optimizer = torch.optim.Adam(logs, rate, betas=(0.8, 0.95))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * min(1, 2 * (1 - step / steps))
        optimizer.zero_grad()
        for task in SIGNED if signed else SHAKES:
            for (table, name), log in zip(rows, logs, strict=True):
                table[name] = log.exp(), log.exp()
            error = loss(task, batch(ink, task, rng), signed, logs[0].exp())
            slopes = torch.autograd.grad(error, logs, materialize_grads=True)
            size = torch.cat(slopes).norm()
            for log, slope in zip(logs, slopes, strict=True):
                log.grad = (slope / size).nan_to_num() + (0 if log.grad is None else log.grad)
        optimizer.step()
    for (_, name), log in zip(rows, logs, strict=True):
        print(name, tuple(float(f"{value:.2g}") for value in log.exp().tolist()))


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--signed", action="store_true", help="fit the rows for signed kernels")
    options.add_argument("--steps", type=int, default=150)
    options.add_argument("--rate", type=float, default=0.04)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    fit(arguments.data, arguments.signed, arguments.steps, arguments.rate, arguments.seed)
