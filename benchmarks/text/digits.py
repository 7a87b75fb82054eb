"""The digit layers on test digits: accuracy, what ρ gives, reliability, and a user's CNN."""

import itertools
from pathlib import Path

import lightning
import numpy as np
import torch
from torch import nn
from torchvision.datasets import MNIST

import rocotorch as rt
from benchmarks.shared.common import parser, table
from benchmarks.shared.ink import PAPER, accuracy, classifier, digits, score, text_networks, through
from rocotorch.train import DeblurModule, MNISTDataModule

MOTION = {"kernel_size": (5, 5), "boundary": "circular"}
COUNT, NOISES = 1000, (0.01, 0.001)


def accuracy_table(
    data: Path, seed: int, blur: str, networks: dict, known: tuple[str, ...]
) -> None:
    """Each network's mean PSNR and harmed fraction; those in `known` are then given the kernel."""
    columns = []
    for noise in NOISES:
        batch = digits(data, "test", blur, seed, COUNT, noise=noise)
        found = rt.evaluate(networks, batch, aligned=True)
        given = {f"{name}, given h": networks[name] for name in known}
        results = found, rt.evaluate(given, batch, known_kernel=True)
        cells = {
            name: (each.scores[name].psnr.mean(), f"{np.mean(each.gain(name) < -1):.1%}")
            for each in results
            for name in each.scores
            if name != "input"
        }
        columns.append({"input": (found.scores["input"].psnr.mean(), "")} | cells)
    rows = [(name, *columns[0][name], *columns[1][name]) for name in columns[0]]
    table(f"{blur} blur", ("", "dB at 0.01", "harmed", "dB at 0.001", "harmed"), rows)


def motion_blur(data: Path, seed: int) -> None:
    networks = {
        **{
            f"fixed, {n} iterations": rt.ROCO(iterations=n, preset="digits", **MOTION)
            for n in (12, 100)
        },
        "digits": rt.pretrained("digits", **MOTION),
        "digits, open": rt.pretrained("digits"),
        **text_networks(**MOTION),
    }
    accuracy_table(data, seed, "motion", networks, ("digits", "text"))


def signed_taps(data: Path, seed: int) -> None:
    networks = {"fixed digits": rt.ROCO(preset="digits", **PAPER), **text_networks(**PAPER)}
    accuracy_table(data, seed, "paper", networks, ("text",))


def learned_rho(data: Path, seed: int) -> None:
    """Six layers that learn ρ at one noise level, beside the best single ρ on validation digits."""
    rows = []
    for noise in NOISES:
        lightning.seed_everything(seed, verbose=False)
        y, x, _ = digits(data, "val", "motion", seed, 256, noise=noise)
        each = [
            rt.ROCO(iterations=6, preset="digits", rho=r, **MOTION)
            for r in np.geomspace(0.25, 4, 17)
        ]
        fixed = max(each, key=lambda network: score(through(network, y), x))
        learned = rt.UnrolledROCO(layers=6, preset="digits", **MOTION)
        trainer = lightning.Trainer(
            max_steps=300, limit_val_batches=0, gradient_clip_val=1, barebones=True
        )
        module = DeblurModule(learned, learning_rate=0.05, kernel_weight=0.3)
        trainer.fit(module, MNISTDataModule(str(data / "mnist"), noise=noise, batch_size=32))
        y, x, _ = digits(data, "test", "motion", seed, COUNT, noise=noise)
        before, after = (score(through(network, y), x) for network in (fixed, learned))
        schedule = " ".join(f"{rho:.2f}" for rho in learned.rho.tolist())
        rows.append((noise, float(fixed.rho), before, after, after - before, schedule))
    table("ρ alone, 6 layers", ("noise", "best ρ", "its dB", "learned", "gain", "learned ρ"), rows)


def sharp(data: Path, seed: int) -> None:
    x = digits(data, "test", "motion", seed, COUNT)[1]
    networks = {name: rt.pretrained(name, **MOTION) for name in ("digits", "text")}
    found = rt.evaluate(networks, (x, x), aligned=True).scores
    rows = [(name, found[name].psnr.mean(), np.median(found[name].psnr)) for name in networks]
    table("Sharp digits in, dB", ("", "mean", "median"), rows)


def reliability(data: Path, seed: int) -> None:
    rows, settings = [], list(itertools.product((5, 9), (0.01, 0.05)))
    for name in ("digits", "text"):
        scores = []
        for size, noise in settings:
            batch = digits(data, "test", "motion", seed, 256, noise=noise, kernel_size=(size, size))
            network = rt.pretrained(name, kernel_size=(size, size), boundary="circular")
            found = rt.evaluate({name: network}, batch, aligned=True).scores[name]
            scores.append([found.psnr, 1 - found.reliable])
        psnr, flagged = np.concatenate(scores, 1)
        cells = [(part.sum(), f"{flagged[part].mean():.1%}") for part in (psnr < 22, psnr > 32)]
        rows.append((name, *cells[0], *cells[1], *[each[0].mean() for each in scores]))
    means = [f"dB, {size} pixels, noise {noise}" for size, noise in settings]
    table("The check", ("", "under 22 dB", "flagged", "over 32 dB", "flagged", *means), rows)


def own_prior(data: Path, seed: int) -> None:
    """A plain CNN as the prior, with no other option, trained for 100 steps."""
    networks = {}
    for preset in ("digits", "text"):
        lightning.seed_everything(seed, verbose=False)
        cnn = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()),
            nn.Conv2d(16, 1, 3, padding=1),
        )
        learned = rt.UnrolledROCO((5, 5), preset=preset, prior=cnn)
        trainer = lightning.Trainer(max_steps=100, limit_val_batches=0, barebones=True)
        trainer.fit(DeblurModule(learned), MNISTDataModule(str(data / "mnist")))
        networks |= {preset: rt.ROCO((5, 5), preset=preset), f"{preset}, with a CNN": learned}
    print(f"\n{rt.evaluate(networks, digits(data, 'test', 'motion', seed, COUNT), aligned=True)}")


def before_a_classifier(data: Path, seed: int) -> None:
    model, labels = classifier(data, seed), MNIST(data / "mnist", train=False).targets[:2000]
    y, x, _ = digits(data, "test", "motion", seed, len(labels))
    with_layer = nn.Sequential(rt.pretrained("digits"), model)
    rows = [
        (name, *[f"{accuracy(net, digit, labels):.1%}" for net in (model, with_layer)])
        for name, digit in (("blurred", y), ("sharp", x))
    ]
    table("A classifier's accuracy", ("digits", "alone", 'behind "digits"'), rows)


PARTS = motion_blur, signed_taps, learned_rho, sharp, reliability, own_prior, before_a_classifier

if __name__ == "__main__":
    options, parts = parser(__doc__, data=True), {part.__name__: part for part in PARTS}
    options.add_argument("--parts", choices=parts, nargs="+", default=list(parts))
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for name in arguments.parts:
        parts[name](arguments.data, arguments.seed)
