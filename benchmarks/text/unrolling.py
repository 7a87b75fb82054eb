"""What unrolling gives on blurred digits: the paper's step and ours, each fixed and learned."""

import itertools
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure

import rocotorch as rt
from benchmarks.shared.common import parser, side_by_side, table
from benchmarks.shared.ink import digits, score, through
from rocotorch.results.drawing import blank_figure
from rocotorch.train import DeblurModule, MNISTDataModule

PROBLEM = {"kernel_size": (5, 5), "preset": "digits", "boundary": "circular"}
# Both steps run under the preset's prior. For each: its name, and the values of ρ to choose from.
STEPS = {
    "preconditioned": ("preconditioned step", (0.35, 0.5, 0.7, 1, 1.4, 2)),
    "roco": ("the paper's step", (3, 10, 30, 100, 300, 1000)),
}
DEPTHS, KINDS = (2, 4, 8, 16), ("fixed", "ρ learned", "all scalars learned")


def best_fixed(data: Path, method: str, depth: int, seed: int) -> rt.ROCO:
    """The same ρ in every layer, chosen on validation digits."""
    y, x, _ = digits(data, "val", "motion", seed, 96)
    each = [rt.ROCO(**PROBLEM, iterations=depth, method=method, rho=r) for r in STEPS[method][1]]
    return max(each, key=lambda network: score(through(network, y), x))


def trained(data: Path, fixed: rt.ROCO, all_scalars: bool, steps: int) -> rt.UnrolledROCO:
    """From that fixed layer."""
    start = {"method": fixed.config["method"], "rho": float(fixed.rho)}
    network = rt.UnrolledROCO(
        **PROBLEM, layers=fixed.iterations, learn_scalars=all_scalars, **start
    )
    trainer = lightning.Trainer(
        max_steps=steps, limit_val_batches=0, gradient_clip_val=1, barebones=True
    )
    module = DeblurModule(network, learning_rate=0.08, kernel_weight=0.3)
    trainer.fit(module, MNISTDataModule(str(data / "mnist"), batch_size=16))
    return network


def plot(rows: list[tuple], blurred: float) -> Figure:
    figure = blank_figure(9.5, 3.8)
    by_depth, by_time = figure.subplots(1, 2, sharey=True)
    for colour, (method, (name, _)) in enumerate(STEPS.items()):
        _, depths, _, times, *scores = zip(*[row for row in rows if row[0] == method], strict=True)
        for kind, style, values in zip(KINDS, (":", "--", "-"), scores, strict=True):
            for panel, along in ((by_depth, depths), (by_time, times)):
                panel.plot(along, values, f"oC{colour}{style}", ms=4, label=f"{name}, {kind}")
    for panel in (by_depth, by_time):
        panel.axhline(blurred, color="0.6", label="input")
    by_depth.set(xlabel="layers", xticks=DEPTHS, ylabel="mean PSNR, dB")
    by_time.set(xlabel="milliseconds for each digit, in a batch of 256", xlim=0)
    figure.legend(handles=by_time.lines, loc="outside right center", frameon=False, fontsize=9)
    return figure


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--steps", type=int, default=100)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    lightning.seed_everything(arguments.seed, verbose=False)
    data, rows = arguments.data, []
    y, x, _ = digits(data, "test", "motion", arguments.seed, 256)
    layers = [best_fixed(data, *each, arguments.seed) for each in itertools.product(STEPS, DEPTHS)]
    with torch.no_grad():
        times = side_by_side(*[lambda each=each: each(y) for each in layers], rounds=3)
    for fixed, seconds in zip(layers, times, strict=True):
        learned = [trained(data, fixed, more, arguments.steps) for more in (False, True)]
        scores = [score(through(network, y), x) for network in (fixed, *learned)]
        setting = fixed.config["method"], fixed.iterations, float(fixed.rho)
        rows.append((*setting, 1000 * seconds / len(y), *scores))
    table("Mean dB at noise 0.01", ("method", "layers", "fixed ρ", "ms a digit", *KINDS), rows)
    plot(rows, score(y, x)).savefig(arguments.output / "unrolling.png", dpi=130)
