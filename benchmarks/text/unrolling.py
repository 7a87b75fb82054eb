"""What unrolling buys on shaken digits: PSNR against depth, for fixed and for learned scalars."""

import itertools
from pathlib import Path

import lightning
import torch

import rocotorch as rt
from benchmarks.shared.common import parser, table
from benchmarks.shared.ink import digits, score, through
from rocotorch.nn import InkStep, InkThreshold, LiftedStep
from rocotorch.results.drawing import blank_figure
from rocotorch.train import DeblurModule, MNISTDataModule

PROBLEM = {"kernel_size": (5, 5), "preset": "text", "boundary": "circular"}
STEPS = {"tangent": InkStep, "roco": LiftedStep}
DEPTHS, RHOS = (2, 4, 8, 16), (3, 10, 30, 100, 300, 1000)
KINDS = "best fixed ρ", "learned ρ", "all scalars"


def best_fixed(data: Path, method: str, depth: int, seed: int) -> rt.ROCO:
    """The same ρ in every layer, chosen on validation digits."""
    y, x, _ = digits(data, "val", "motion", seed, 96)
    each = [rt.ROCO(**PROBLEM, iterations=depth, method=method, rho=r, rho_growth=1) for r in RHOS]
    return max(each, key=lambda network: score(through(network, y), x))


def trained(data: Path, method: str, depth: int, rho: float, all_scalars: bool, steps: int):
    """From that fixed ρ."""
    parts = {"step": STEPS[method](all_scalars), "shrinkage": InkThreshold(all_scalars)}
    network = rt.UnrolledROCO(**PROBLEM, layers=depth, method=method, rho=[rho] * depth, **parts)
    own, others = [], []
    for name, weight in network.named_parameters():
        (own if "rho" in name else others).append(weight)
    groups = [{"params": own, "lr": 0.2}, {"params": others, "lr": 0.03}]  # ρ has decades to go
    module = DeblurModule(network, optimizer=lambda _: torch.optim.Adam(groups))
    trainer = lightning.Trainer(
        max_steps=steps, limit_val_batches=0, gradient_clip_val=1, barebones=True
    )
    trainer.fit(module, MNISTDataModule(str(data / "mnist"), batch_size=16))
    return network


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--steps", type=int, default=60)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    lightning.seed_everything(arguments.seed, verbose=False)
    data, rows = arguments.data, []
    y, x, _ = digits(data, "test", "motion", arguments.seed, 256)
    for method, depth in itertools.product(STEPS, DEPTHS):
        fixed = best_fixed(data, method, depth, arguments.seed)
        rho = float(fixed.rho)
        learned = [
            trained(data, method, depth, rho, more, arguments.steps) for more in (False, True)
        ]
        rows.append((method, depth, rho, *[score(through(n, y), x) for n in (fixed, *learned)]))
    table("Mean dB at noise 0.01", ("method", "layers", "fixed ρ", *KINDS), rows)

    figure = blank_figure(9, 3.6)
    titles = {"tangent": "the tangent step (ours)", "roco": "the lifted step (the paper's)"}
    for panel, method in zip(figure.subplots(1, 2, sharey=True), STEPS, strict=True):
        panel.plot(DEPTHS, [row[3:] for row in rows if row[0] == method], "o-", label=KINDS)
        panel.axhline(score(y, x), color="0.6", linestyle=":", label="input")
        panel.set(title=titles[method], xlabel="layers", xticks=DEPTHS)
    figure.axes[0].set_ylabel("mean PSNR, dB")
    figure.axes[1].legend(frameon=False)
    figure.savefig(arguments.output / "unrolling.png", dpi=90)
