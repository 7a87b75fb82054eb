"""Fit the constants of `preset="digits"`, and print them for its digit_constants.py.

It goes on from the present constants, and uses MNIST's training split alone. For motion blur, each
step averages the normalised gradients of several tasks, so that none dominates. Some tasks run
deeper than the default, which keeps the fixed point accurate. Two short ones have a ρ for each
layer, so that the constants also suit a network that learns ρ alone. For signed taps, what matters
is which start wins, which has no useful gradient; so they are fitted by an evolution strategy.
"""

from pathlib import Path

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torchvision.datasets import MNIST

import rocotorch as rt
from benchmarks.shared.common import parser
from rocotorch.core import crop
from rocotorch.train import Blur, losses
from rocotorch.train.datasets import Digits

# Each is a blur, the layers to run, and the batch size.
MOTION = (
    (Blur("motion", (5, 5), (0.007, 0.014)), 12, 32),
    (Blur("motion", (5, 5), (5e-4, 0.002)), 12, 32),
    (Blur("motion", (5, 5), (5e-4, 0.002), "open"), 10, 32),
    (Blur("motion", (5, 5), (5e-4, 0.02), "open"), 30, 16),
    (Blur("mixed", (7, 7), (5e-4, 0.05), "open"), 16, 16),
)
SCHEDULED = (
    (Blur("motion", (5, 5), (0.007, 0.014)), 6, 48),
    (Blur("motion", (5, 5), (5e-4, 0.002)), 6, 24),
)
SIGNED = (
    (Blur("paper", (1, 9), (0.005, 0.02)), 24, 12),
    (Blur("paper", (1, 9), (5e-4, 0.002)), 24, 12),
)
POPULATION, SURVIVORS = 12, 4


def loss(
    layer: torch.nn.Module, task: tuple, digits: Digits, rng: np.random.Generator, log_rho=None
):
    blur, depth, count = task
    sharp = [digits.draw(i, rng, 28, blur) for i in rng.integers(len(digits), size=count)]
    y, kernel = map(torch.stack, zip(*[blur.of_larger(x, rng) for x in sharp], strict=True))
    sharp = crop(torch.stack(sharp), blur.geometry)
    options = {"boundary": blur.boundary, "nonnegative_kernel": not blur.is_signed}
    network = rt.ROCO(blur.kernel_size, depth, preset="digits", **options)
    state, total = network.start(y), 0
    for done in range(1, depth + 1):
        layer.first_rho = 1.0 if log_rho is None else log_rho[done - 1].exp()
        state = layer(state)
        if done == depth or (done == depth * 2 // 3 and log_rho is None):
            x, h = network.plan.finish(state)
            error = losses.psnr_loss(rt.metrics.align(x, sharp, 2), sharp, ceiling=60)
            error = error if blur.is_signed else error + 0.3 * losses.kernel_loss(h, kernel)
            total = total + error * (done / depth) ** 2
    return total


@torch.no_grad()
def evolve(layer: torch.nn.Module, digits: Digits, steps: int, rate: float, rng) -> None:
    """Each step scores mirrored perturbations on the same digits, and averages the best."""
    mean = parameters_to_vector(layer.parameters())
    for step in range(steps):
        noise = torch.tensor(rng.standard_normal((POPULATION // 2, len(mean)))).float()
        trials = mean + rate * (1 - 0.6 * step / steps) * torch.cat([noise, -noise])
        scores, seed = [], rng.integers(2**32)
        for trial in trials:
            vector_to_parameters(trial, layer.parameters())
            same = np.random.default_rng(seed)
            scores.append(sum(loss(layer, task, digits, same) for task in SIGNED))
        mean = trials[torch.stack(scores).argsort()[:SURVIVORS]].mean(0)
    vector_to_parameters(mean, layer.parameters())


def descend(layer: torch.nn.Module, digits: Digits, steps: int, rate: float, rng) -> None:
    schedules = [torch.linspace(-1, 1, depth).requires_grad_() for _, depth, _ in SCHEDULED]
    tasks = [*[(task, None) for task in MOTION], *zip(SCHEDULED, schedules, strict=True)]
    weights = [*layer.parameters(), *schedules]
    optimizer = torch.optim.Adam(weights, rate, betas=(0.8, 0.95))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * min(1, 1.5 * (1 - step / steps))
        total = [torch.zeros_like(weight) for weight in weights]
        for task, log_rho in tasks:
            error = loss(layer, task, digits, rng, log_rho)
            gradients = torch.autograd.grad(error, weights, materialize_grads=True)
            for summed, gradient in zip(total, gradients, strict=True):
                summed += (gradient / torch.cat(gradients).norm()).nan_to_num()
        for weight, summed in zip(weights, total, strict=True):
            weight.grad = summed
        optimizer.step()
    print("ρ of the short tasks:", *[each.exp().numpy(force=True).round(2) for each in schedules])


def fit(data: Path, signed: bool, steps: int, rate: float, seed: int) -> None:
    rng, digits = np.random.default_rng(seed), Digits(MNIST(data / "mnist").data[:55_000])
    layer = rt.ADMMLayer((5, 5), preset="digits", nonnegative_kernel=not signed, learn_scalars=True)
    (evolve if signed else descend)(layer, digits, steps, rate, rng)
    values = [part.scalars(torch.zeros(())) for part in (layer.step, layer.shrinkage)]
    rounded = tuple({k: float(f"{v.item():.3g}") for k, v in each.items()} for each in values)
    print("SIGNED" if signed else "NONNEGATIVE", "=", rounded)


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--signed", action="store_true", help="fit those for signed kernels")
    options.add_argument("--steps", type=int, default=200)
    options.add_argument("--rate", type=float, default=0.06)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    fit(arguments.data, arguments.signed, arguments.steps, arguments.rate, arguments.seed)
