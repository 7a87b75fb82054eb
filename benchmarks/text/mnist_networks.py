"""The shipped networks on the 10,000 test digits: accuracy, limits, and use with other models."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.datasets import MNIST

import rocotorch as rt
from benchmarks.shared.common import EXACT, parser, table, timed
from benchmarks.shared.ink import accuracy, classifier, digits, score, through

RHOS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50)


def shipped(data: Path, seed: int) -> None:
    rows = []
    for name, blur in (
        ("mnist-motion", "motion"),
        ("mnist-paper", "paper"),
        ("mnist-rho", "paper"),
    ):
        network, (y, sharp, _) = rt.pretrained(name), digits(data, "test", blur, seed)
        out, few = through(network, y), slice(2000)
        limits = [score(through(network, sharp[few]), sharp[few])]
        for noise in (0.001, 0.01, 0.03, 0.1):
            noisy = digits(data, "test", blur, seed, 2000, noise=noise)[0]
            limits.append(score(through(network, noisy[few]), sharp[few]))
        size = sum(p.numel() for p in network.parameters())
        rows.append(
            (name, size, score(y, sharp), score(out, sharp), score(out, sharp, False), *limits)
        )
    headings = (
        "",
        "parameters",
        "input",
        "output",
        "no shift",
        "sharp in",
        "σ 0.001",
        "σ 0.01",
        "σ 0.03",
        "σ 0.1",
    )
    table("Mean PSNR, dB (the last five on 2,000 digits)", headings, rows)


def any_input(data: Path, seed: int) -> None:
    """`mnist` on 1,000 test digits, in units of [0, 1] and with no shift allowed."""
    network, rows = rt.pretrained("mnist"), []
    for name, size, noise, gain, offset in (
        ("5×5 shake, noise 0.01", 5, 0.01, 1, 0),
        ("at a scale of 255", 5, 0.01, 255, 0),
        ("normalised", 5, 0.01, 1 / 0.3081, -0.1307 / 0.3081),
        ("black on white", 5, 0.01, -1, 1),
        ("noise 0.03", 5, 0.03, 1, 0),
        ("noise 0.1", 5, 0.1, 1, 0),
        ("9×9 shake", 9, 0.01, 1, 0),
    ):
        y, sharp, _ = digits(
            data, "test", "motion", seed, 1000, noise=noise, kernel_size=(size, size)
        )
        out = (through(network, gain * y + offset) - offset) / gain
        rows.append((name, score(y, sharp, False), score(out, sharp, False)))
    table("mnist, mean PSNR", ("", "input", "output"), rows)


def fixed_rho(data: Path, seed: int) -> None:
    y, sharp, _ = digits(data, "test", "paper", seed)
    config = rt.pretrained("mnist-rho").config
    scores = [score(through(rt.UnrolledROCO(**config | {"rho": rho}), y), sharp) for rho in RHOS]
    table("One fixed ρ at mnist-rho's depth", ("ρ", *map(str, RHOS)), [("dB", *scores)])


def warm_start(data: Path, seed: int) -> None:
    """The solver alone gets more and more starts, until it has had the pair's time."""
    y, sharp, _ = (part[:2000] for part in digits(data, "test", "paper", seed))
    network = rt.pretrained("mnist-paper")

    def solve(starts: int, guided: bool = False) -> Tensor:
        guess = None
        if guided:
            with torch.no_grad():
                guess = torch.cat([network.solve(batch).kernel for batch in y.split(50)])
        options = {"nonnegative": True, "initial_kernel": guess, "starts": starts, **EXACT}
        return rt.deconvolve(y, (1, 9), channel_axis=1, **options).signal

    rt.deconvolve(y[:9], (1, 9), channel_axis=1)
    rows = []
    for starts, guided in ((1, True), (4, True), (1, False), (4, False), (16, False), (200, False)):
        signal, seconds = timed(solve, starts, guided)
        passed = int((rt.metrics.psnr(signal, sharp, 2) > 38).sum())
        rows.append(("network, then solver" if guided else "solver alone", starts, passed, seconds))
    table("Paper blur, 2,000 digits", ("", "most starts", "above 38 dB", "seconds"), rows)


def before_a_classifier(data: Path, seed: int) -> None:
    model, labels = classifier(data, seed), MNIST(data / "mnist", train=False).targets
    rows = []
    for blur in ("motion", "paper"):
        y, sharp, _ = digits(data, "test", blur, seed)
        deblurring = nn.Sequential(rt.pretrained(f"mnist-{blur}"), model)
        best, blurred, ours = (
            accuracy(net, x, labels) for net, x in ((model, sharp), (model, y), (deblurring, y))
        )
        rows.append((blur, best, blurred, ours, (ours - blurred) / (best - blurred)))
    headings = "blur", "sharp", "blurred", "with the layer", "share of the loss regained"
    table("Accuracy of a classifier trained on sharp digits", headings, rows)


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    for benchmark in (any_input, shipped, fixed_rho, before_a_classifier, warm_start):
        benchmark(arguments.data, arguments.seed)
