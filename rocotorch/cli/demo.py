"""Blur real MNIST digits with random kernels, and recover them blindly."""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np

import rocotorch as rt
from rocotorch.figures import blank_figure
from rocotorch.files import atomic

_MOST_DIGITS = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="draws the digits and the kernels")
    parser.add_argument("--count", type=int, default=8, help="digits (default: 8)")
    parser.add_argument("-o", "--output", type=Path, help="the picture (default: a free name here)")
    parser.add_argument("--force", action="store_true", help="overwrite the picture")


def main(arguments: argparse.Namespace) -> int:
    if not 1 <= arguments.count <= _MOST_DIGITS or arguments.seed < 0:
        raise ValueError(f"--count must be from 1 to {_MOST_DIGITS}, and --seed at least 0")
    names = (Path(f"rocotorch-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    output = arguments.output or next(n for n in names if arguments.force or not n.exists())
    if output.exists() and not arguments.force:
        raise FileExistsError(f"{output} exists; choose another --output, or add --force")

    rng = np.random.default_rng(arguments.seed)
    digits = rng.choice(rt.data.digits(), arguments.count, replace=False)
    y, truth, kernels = map(
        np.stack, zip(*[rt.data.paper_blur(d, rng) for d in digits], strict=True)
    )
    print("Deblurring. The first run after installing also compiles, for about half a minute.")
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rt.ConvergenceWarning)  # the table shows any failure
        result = rt.deconvolve(
            y, 9, boundary="circular", noise=0, nonnegative=True, max_iter=100, progress=True
        )
    seconds = time.perf_counter() - began

    before, after = rt.metrics.psnr(y, truth, 1), rt.metrics.psnr(result.signal, truth, 1)
    errors = rt.metrics.kernel_error(result.kernel, kernels, 1)
    print("digit   blurred PSNR   recovered PSNR   kernel error")
    for i, row in enumerate(zip(before, after, errors, strict=True), 1):
        print("{:5}   {:9.1f} dB   {:11.1f} dB   {:12.1e}".format(i, *row))

    figure = blank_figure(1.4 * len(y) + 0.5, 6)
    axes = figure.subplots(4, len(y), squeeze=False)
    for i, column in enumerate(axes.T):
        for panel, image in zip(column, (truth[i], y[i], result.signal[i]), strict=False):
            panel.imshow(image.reshape(28, 28), cmap="gray")
        column[2].set_xlabel(f"{after[i]:.0f} dB")
        column[3].plot(kernels[i], "o-", color="0.7", label="true")
        column[3].plot(result.kernel[i], ".", color="C3", label="found")
    for panel, name in zip(axes[:, 0], ("truth", "blurred", "recovered", "kernels"), strict=True):
        panel.set_ylabel(name)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    figure.legend(handles=axes[3, 0].lines, loc="outside lower center", ncols=2, frameon=False)
    with atomic(output, arguments.force) as draft:
        figure.savefig(draft, dpi=100)
    print(f"Solved in {seconds:.1f} s. The picture is {output}")
    return 0
