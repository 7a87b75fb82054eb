"""The text layers on test digits: accuracy, the verdict, speed, and as parts of a user's model."""

import itertools
from pathlib import Path

import lightning
import numpy as np
import torch
from torch import nn
from torchvision.datasets import MNIST

import rocotorch as rt
from benchmarks.shared.common import parser, side_by_side, table
from benchmarks.shared.ink import PAPER, accuracy, classifier, digits, text_networks
from rocotorch.train import DeblurModule, MNISTDataModule

SHAKE = {"kernel_size": (5, 5), "boundary": "circular"}
COUNT = 1000


def accuracy_by_noise(data: Path, seed: int) -> None:
    rows = []
    for (blur, problem), noise in itertools.product(
        {"motion": SHAKE, "paper": PAPER}.items(), (0.01, 0.001)
    ):
        batch = digits(data, "test", blur, seed, COUNT, noise=noise)
        networks = text_networks(**problem)
        found = rt.evaluate(networks, batch, aligned=True)
        given = rt.evaluate({"text, given h": networks["text"]}, batch, known_kernel=True)
        cells = [
            f"{each.scores[name].psnr.mean():.1f}, {np.mean(each.gain(name) < -1):.1%}"
            for each in (found, given)
            for name in list(each.scores)[1:]
        ]
        rows.append((blur, noise, found.scores["input"].psnr.mean(), *cells))
    table("Mean dB, and harmed", ("blur", "noise", "input", *networks, "text, given h"), rows)


def sharp(data: Path, seed: int) -> None:
    x = digits(data, "test", "motion", seed, COUNT)[1]
    found = rt.evaluate(text_networks(**SHAKE), (x, x), aligned=True).scores
    rows = [(name, each.psnr.mean(), np.median(each.psnr)) for name, each in found.items()]
    table("Sharp digits in, dB", ("", "mean", "median"), rows[1:])


def verdict(data: Path, seed: int) -> None:
    scores = []
    for size, noise in itertools.product((5, 9), (0.01, 0.05)):
        batch = digits(data, "test", "motion", seed, 256, noise=noise, kernel_size=(size, size))
        network = rt.pretrained("text", kernel_size=(size, size), boundary="circular")
        found = rt.evaluate({"text": network}, batch, aligned=True).scores["text"]
        scores.append([found.psnr, 1 - found.reliable])
    psnr, flagged = np.concatenate(scores, 1)
    groups = {"under 22 dB": psnr < 22, "over 32 dB": psnr > 32}
    rows = [(name, part.sum(), f"{flagged[part].mean():.1%}") for name, part in groups.items()]
    table("Shakes of 5 and 9, noise of 0.01 and 0.05", ("answer", "digits", "flagged"), rows)


@torch.no_grad()
def speed(data: Path, seed: int) -> None:
    y, network = (
        digits(data, "test", "paper", seed, 128, noise=0.01)[0],
        rt.pretrained("text", **PAPER),
    )
    options = {"boundary": "circular", "nonnegative": True, "channel_axis": 1}
    ours, solver = side_by_side(
        lambda: network(y), lambda: rt.deconvolve(y[:16], (1, 9), **options), rounds=2
    )
    rates = len(y) / ours, 16 / solver
    table("Paper digits a second", ("text", "deconvolve", "ratio"), [(*rates, rates[0] / rates[1])])


def own_prior(data: Path, seed: int) -> None:
    """A plain CNN as the prior, with no other option, trained for 100 steps."""
    lightning.seed_everything(seed, verbose=False)
    cnn = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()),
        nn.Conv2d(16, 1, 3, padding=1),
    )
    networks = {"untrained": rt.ROCO((5, 5), preset="text")}
    networks["with a CNN"] = rt.UnrolledROCO((5, 5), preset="text", prior=cnn)
    trainer = lightning.Trainer(max_steps=100, limit_val_batches=0, barebones=True)
    trainer.fit(DeblurModule(networks["with a CNN"]), MNISTDataModule(str(data / "mnist")))
    print(f"\n{rt.evaluate(networks, digits(data, 'test', 'motion', seed, COUNT), aligned=True)}")


def before_a_classifier(data: Path, seed: int) -> None:
    model, labels = classifier(data, seed), MNIST(data / "mnist", train=False).targets[:2000]
    y, x, _ = digits(data, "test", "motion", seed, len(labels))
    with_layer = nn.Sequential(rt.UnrolledROCO((5, 5), preset="text"), model)
    rows = [
        (name, *[f"{accuracy(net, digit, labels):.1%}" for net in (model, with_layer)])
        for name, digit in (("shaken", y), ("sharp", x))
    ]
    table("A classifier's accuracy", ("digits", "alone", "behind the untrained layer"), rows)


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    for benchmark in (accuracy_by_noise, sharp, verdict, speed, own_prior, before_a_classifier):
        benchmark(arguments.data, arguments.seed)
