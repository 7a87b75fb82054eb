"""`rocotorch demo`: blur digits and a photograph, add noise, and recover them blindly."""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rocotorch import data, metrics
from rocotorch.applications.deconvolve import deconvolve
from rocotorch.common.files import atomic
from rocotorch.core.convolution import convolve
from rocotorch.results.drawing import blank_figure
from rocotorch.results.result import Result

_MOST_DIGITS = 30  # as many as the picture can show
_DIGIT_NOISE, _PHOTO_NOISE, _BLUR_SIZE = 0.001, 0.005, (17, 17)


class _Trial(NamedTuple):
    y: np.ndarray
    truth: np.ndarray
    kernel: np.ndarray
    result: Result[Any]


def main(arguments: argparse.Namespace) -> int:
    """Run the demo, save its picture, and return the exit status."""
    if not 1 <= arguments.count <= _MOST_DIGITS or arguments.seed < 0:
        raise ValueError(f"--count must be from 1 to {_MOST_DIGITS}, and --seed at least 0")
    names = (Path(f"rocotorch-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    output = arguments.output or next(n for n in names if arguments.force or not n.exists())
    if output.exists() and not arguments.force:
        raise FileExistsError(f"{output} exists; choose another --output, or add --force")

    print(
        f"Deblurring digits with noise {_DIGIT_NOISE}, and a photograph with noise {_PHOTO_NOISE}."
    )
    began, rng = time.perf_counter(), np.random.default_rng(arguments.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table gives each status
        digits, photo = _digits(arguments.count, rng), _photograph(rng)
    seconds = time.perf_counter() - began

    print("           blurred PSNR   recovered PSNR   kernel error   status")
    for name, (y, truth, kernel, result) in [*enumerate(digits, 1), (0, photo)]:
        before, after = (metrics.psnr(x, truth, aligned=bool(name)) for x in (y, result.signal))
        error = metrics.kernel_error(result.kernel, kernel)
        label = f"digit {name}" if name else "photo"
        outcome = "reliable" if result.reliable else f"unreliable: {result.status.cause}"
        print(f"{label:8}   {before:9.1f} dB   {after:11.1f} dB   {error:12.1e}   {outcome}")
    with atomic(output, arguments.force) as draft:
        _figure(digits, photo).savefig(draft, dpi=100)
    print(f"Solved in {seconds:.1f} s. The picture is {output}")
    return 0


def _digits(count: int, rng: np.random.Generator) -> list[_Trial]:
    trials = []
    for digit in rng.choice(data.digits(), count, replace=False):
        y, truth, kernel = data.paper_blur(digit, rng)
        y = y + _DIGIT_NOISE * rng.standard_normal(y.shape)
        trials.append(
            _Trial(y, truth, kernel, deconvolve(y, 9, boundary="circular", nonnegative=True))
        )
    return trials


def _photograph(rng: np.random.Generator) -> _Trial:
    sharp, kernel = data.photograph(), data.motion_kernel(_BLUR_SIZE, rng)
    inside = (slice(None), *[slice(size // 2, -(size // 2)) for size in _BLUR_SIZE])
    y = convolve(sharp, kernel)[inside]
    y += _PHOTO_NOISE * rng.standard_normal(y.shape)
    return _Trial(
        y, sharp[inside], kernel, deconvolve(y, _BLUR_SIZE, preset="photo", channel_axis=0)
    )


def _figure(digits: list[_Trial], photo: _Trial) -> Any:
    figure = blank_figure(max(1.4 * len(digits) + 0.5, 11.7), 10.6)
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[5, 5.6]).flat
    axes = above.subplot_mosaic(
        [["blurred", "recovered", "true kernel"], ["blurred", "recovered", "found"]],
        width_ratios=[2, 2, 1],
    )
    for name, image in (("blurred", photo.y), ("recovered", photo.result.signal)):
        axes[name].imshow(image.transpose(1, 2, 0).clip(0, 1))
    for name, kernel in (("true kernel", photo.kernel), ("found", photo.result.kernel)):
        axes[name].imshow(kernel, cmap="magma")
    for name, panel in axes.items():
        panel.set(title=name, xticks=[], yticks=[])

    axes = below.subplots(4, len(digits), squeeze=False)
    for (y, truth, kernel, result), column in zip(digits, axes.T, strict=True):
        for panel, image in zip(column, (truth, y, result.signal), strict=False):
            panel.imshow(image.reshape(28, 28), cmap="gray")
        column[3].plot(kernel, "o-", color="0.7", label="true")
        column[3].plot(result.kernel, ".", color="C3", label="found")
    for panel, name in zip(axes[:, 0], ("truth", "blurred", "recovered", "kernels"), strict=True):
        panel.set_ylabel(name)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    figure.legend(handles=axes[3, 0].lines, loc="outside lower center", ncols=2, frameon=False)
    return figure
