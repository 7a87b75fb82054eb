"""Scoring networks side by side, on the same held-out data."""

import functools
import itertools
import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, default_collate
from torchmetrics.functional.image import structural_similarity_index_measure

from rocotorch import metrics
from rocotorch.common import checks
from rocotorch.common.files import PathLike, atomic
from rocotorch.io.writing import write_table
from rocotorch.nn import shipped, weights
from rocotorch.results.status import Status
from rocotorch.train import figures, losses
from rocotorch.train.datamodules import (
    FolderDataModule,
    MNISTDataModule,
    PairDataModule,
    SplitDataModule,
)
from rocotorch.train.print_data import PrintDataModule

HARMED = 1  # dB under the input's PSNR
_AT_ONCE = 2**17  # values in a batch
_SSIM_WINDOW = 11
_BUNDLED_DIGITS = 300
_FOR_FOLDERS: dict[str, Any] = {"kernel_size": (15, 15), "boundary": "open", "crop": 128}


class Scores(NamedTuple):
    """One network's answers, and a score for each sample. What does not apply is NaN or None."""

    signal: Tensor
    kernel: Tensor | None
    psnr: np.ndarray
    ssim: np.ndarray
    kernel_error: np.ndarray
    reliable: np.ndarray  # ones and zeros
    seconds: float  # for each sample


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` returns. Printed, it is a table.

    Attributes:
        scores: The `Scores` of each network by name, after those of the `"input"`.
        truth: The sharp data and its kernels, as far as they are known.

    Example:
        >>> list(evaluate("mnist", count=2).scores)
        ['input', 'mnist']
    """

    scores: dict[str, Scores]
    truth: tuple[Tensor, ...]

    def gain(self, name: str) -> np.ndarray:
        """Each sample's PSNR under this network, less the input's."""
        return self.scores[name].psnr - self.scores["input"].psnr

    def table(self) -> dict[str, np.ndarray]:
        """The columns of the table, with one row for the input and one for each network."""
        rows = [
            {
                "network": name,
                "psnr": each.psnr.mean(),
                "ssim": each.ssim.mean(),
                "harmed": np.mean(self.gain(name) < -HARMED) if self.truth else math.nan,
                "kernel_error": each.kernel_error.mean(),
                "flagged": 1 - each.reliable.mean(),
                "ms_each": 1000 * each.seconds,
            }
            for name, each in self.scores.items()
        ]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def __str__(self) -> str:
        headings = "network", "PSNR, dB", "SSIM", "harmed", "kernel error", "flagged", "ms each"
        styles = "", ".2f", ".3f", ".1%", ".3f", ".1%", ".1f"
        columns = [
            [heading, *["-" if cell != cell else format(cell, style) for cell in cells]]
            for heading, style, cells in zip(headings, styles, self.table().values(), strict=True)
        ]
        columns = [
            [(cell.rjust if i else cell.ljust)(max(map(len, cells))) for cell in cells]
            for i, cells in enumerate(columns)
        ]
        return "\n".join("  ".join(row) for row in zip(*columns, strict=True))

    def sheet(self) -> Any:
        """A Matplotlib figure of the first samples: the truth, the input, and each answer."""
        rows = [figures.Row(name, s.signal, s.kernel, s.psnr) for name, s in self.scores.items()]
        kernel = self.truth[1] if self.truth[1:] else None
        return figures.sheet([figures.Row("truth", x, kernel) for x in self.truth[:1]] + rows)

    def save(self, stem: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write the table as `stem`.csv and the sheet as `stem`.png, and return those paths."""
        paths = output_paths(stem)
        with atomic(paths[0], overwrite) as table, atomic(paths[1], overwrite) as sheet:
            columns = self.table().items()
            write_table(table, {k: np.where(v != v, None, v) for k, v in columns})  # type: ignore[call-overload]
            self.sheet().savefig(sheet, dpi=110)
        return paths


def output_paths(stem: PathLike) -> list[Path]:
    """The files that `Evaluation.save` writes."""
    return [Path(f"{stem}{suffix}") for suffix in (".csv", ".png")]


def evaluate(
    networks: Any,
    data: Any = "mnist",
    *,
    count: int = 256,
    known_kernel: bool = False,
    aligned: bool | None = None,
    **options: Any,
) -> Evaluation:
    """Score networks beside their input, on test data whose blurs are fixed by a seed.

    Args:
        networks: One, a list, or a dictionary by name. Each is a module, a shipped network's name,
            or the path of a weights file or a checkpoint. A shipped network that takes options is
            given the data's `kernel_size`, `boundary` and sign of kernel.
        data: `"mnist"`; a folder of sharp pictures; a data module of `rocotorch.train`; or a
            DataLoader, a Dataset or tensors of `(blurred, sharp)` or `(blurred, sharp, kernel)`. Of
            the first three, it takes the test split.
        count: How many samples to draw. A folder's few test pictures give several crops each.
        known_kernel: Give each network the true kernel.
        aligned: Score at each sample's best circular shift and sign. By default that is done for
            MNIST and spikes.
        **options: For the data module that `"mnist"` or a folder stands for, such as `blur`,
            `kernel_size`, `noise` and `seed`. Digits have a 5×5 motion blur, and a folder's crops
            of 128 pixels a 15×15 one; both with noise 0.01.

    Example:
        >>> table = evaluate(["text", "mnist"], "mnist", count=8, noise=0.02).table()
        >>> bool(table["psnr"][1] > table["psnr"][0])
        True
    """
    checks.count("count", count)
    if isinstance(data, (str, os.PathLike)):
        data = _data_module(str(data), count, options)
    elif options:
        raise TypeError(f"give {', '.join(options)} to the data module, or name the data instead")
    is_module = isinstance(data, SplitDataModule)
    y, *truth = (part.detach().cpu() for part in _samples(data, count))
    if aligned is None:
        aligned = is_module and not isinstance(
            data, (FolderDataModule, PairDataModule, PrintDataModule)
        )
    if known_kernel and len(truth) < 2:
        raise ValueError("known_kernel needs data that has kernels")
    built = {name: network_for(each, data) for name, each in _by_name(networks).items()}
    score = functools.partial(_scores, truth=truth, aligned=aligned)
    scores = {
        "input": score("input", y.nan_to_num(), None, torch.full((len(y),), math.nan), math.nan)
    }
    for name, network in built.items():
        scores[name] = score(name, *_answers(network, y, *truth[1:2] * known_kernel))
    return Evaluation(scores, tuple(truth))


def network_for(given: Any, data: Any = None) -> nn.Module:
    """A module as it is; a stored network; or a shipped one, set up for the data's blur."""
    if isinstance(given, nn.Module):
        return given
    if given not in shipped.PRETRAINED:
        if not Path(given).is_file():
            names = ", ".join(shipped.PRETRAINED)
            raise ValueError(f"no network {str(given)!r}; name a file, or one of {names}")
        return weights.load(given)
    network, blur = shipped.pretrained(given), getattr(data, "blur", None)
    geometry = getattr(blur or data, "geometry", None)
    if geometry is None or not (allowed := shipped.OPTIONS[given]):
        return network
    if "boundary" not in allowed:  # its CNNs know their own window best, so that only grows
        pairs = zip(geometry.kernel_size, network.form.geometry.kernel_size, strict=False)
        return shipped.pretrained(given, kernel_size=tuple(map(max, pairs)))
    sign = {"nonnegative_kernel": not blur.is_signed} if blur else {}
    return shipped.pretrained(
        given, kernel_size=geometry.kernel_size, boundary=geometry.boundary, **sign
    )


def _by_name(networks: Any) -> dict[str, Any]:
    if isinstance(networks, Mapping):
        pairs = [(str(name), each) for name, each in networks.items()]
    else:
        listed = networks if isinstance(networks, (list, tuple)) else [networks]
        pairs = [(type(n).__name__ if isinstance(n, nn.Module) else str(n), n) for n in listed]
    named: dict[str, Any] = {}
    for i, (name, each) in enumerate(pairs, 1):
        named[f"{name} ({i})" if name in (*named, "input") else name] = each
    return named


def _data_module(name: str, count: int, options: dict[str, Any]) -> SplitDataModule:
    if name == "mnist":  # the bundled digits are the first of the test split
        bundled = count <= _BUNDLED_DIGITS and "root" not in options
        options = {"sample": bundled} | options
        return MNISTDataModule(**options)
    if Path(name, "MNIST", "raw").is_dir():
        return MNISTDataModule(name, **options)
    if not Path(name).is_dir():
        raise ValueError(f"no data {name!r}; name a folder of sharp pictures, or 'mnist'")
    defaults = {
        k: v for k, v in _FOR_FOLDERS.items() if k != "kernel_size" or "blur" not in options
    }
    return FolderDataModule(name, **defaults | options)


def _samples(data: Any, count: int) -> Sequence[Tensor]:
    """The blurred data and its truth, as whole tensors."""
    if isinstance(data, SplitDataModule):
        return _test_samples(data, count)
    if isinstance(data, Dataset):
        data = DataLoader(data)
    if isinstance(data, DataLoader):
        batches: list[list[Tensor]] = []
        for batch in data:
            parts = [batch] if isinstance(batch, Tensor) else batch
            batches.append([*itertools.takewhile(torch.is_tensor, parts)])
            if not batches[0] or sum(len(each[0]) for each in batches) >= count:
                break
        data = [torch.cat(parts)[:count] for parts in zip(*batches, strict=True)]
    if not (isinstance(data, (list, tuple)) and data and all(map(torch.is_tensor, data))):
        raise TypeError(
            "data must be 'mnist', a folder, a data module, or a DataLoader, Dataset or tuple that "
            "gives tensors (blurred, sharp); check that it is not empty"
        )
    return data


def _test_samples(data: SplitDataModule, count: int) -> list[Tensor]:
    """`count` samples, which have the largest of the data's sizes."""
    data.prepare_data()
    data.setup("test")
    dataset: Any = data.test_dataloader().dataset
    if isinstance(data, MNISTDataModule):  # a digit has no other crop
        count = min(count, len(dataset))
    return default_collate([dataset.largest(i) for i in range(count)])


@torch.no_grad()
def _answers(network: nn.Module, y: Tensor, *kernel: Tensor) -> tuple[Any, ...]:
    """The signals, the kernels or None, the statuses, and the seconds for each sample."""
    like = next(network.parameters(), y)
    modes = {part: part.training for part in network.modules()}
    size = max(_AT_ONCE // y[0].numel(), 1)

    def answer(*given: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        unknown = torch.full((len(given[0]),), math.nan)
        if not hasattr(network, "solve"):
            return network(*[part.to(like) for part in given]).to(y), None, unknown
        result = network.solve(*[part.to(like.device) for part in given])  # type: ignore[operator]
        outcome = unknown if Status.UNCHECKED in result.status else result.reliable
        return result.signal.to(y), result.kernel.to(y), outcome.to(y)

    try:
        network.eval()
        answer(*[part[:1] for part in (y, *kernel)])  # the first call may compile
        began = time.perf_counter()
        batches = zip(*[part.split(size) for part in (y, *kernel)], strict=True)
        answers = zip(*[answer(*batch) for batch in batches], strict=True)
        seconds = (time.perf_counter() - began) / len(y)
    finally:
        for part, mode in modes.items():
            part.training = mode
    return *[None if parts[0] is None else torch.cat(parts) for parts in answers], seconds


def _scores(
    name: str,
    signal: Tensor,
    kernel: Tensor | None,
    reliable: Tensor,
    seconds: float,
    truth: Sequence[Tensor],
    aligned: bool,
) -> Scores:
    if not signal.isfinite().all():
        raise ValueError(f"{name} gave NaN or infinity, so it cannot be scored; check its training")
    ndim, (psnr, ssim, error) = signal.ndim - 2, np.full((3, len(signal)), math.nan)
    if truth and signal.shape == truth[0].shape:  # several kernels' signals are not shaped as y
        sharp = truth[0]
        if kernel is not None and kernel.ndim > ndim + 1:
            signal, kernel = losses.paired(signal, kernel, *truth)
        placed = metrics.align(signal, sharp, ndim) if aligned else signal
        psnr = metrics.psnr(placed.flatten(1), sharp.flatten(1), 1, aligned=False).numpy()
        if ndim == 2 and min(sharp.shape[2:]) >= _SSIM_WINDOW:
            ssim = np.array([_ssim(*pair) for pair in zip(placed, sharp, strict=True)])
    if kernel is not None and truth[1:]:
        error = (
            metrics.kernel_error(kernel, truth[1], ndim).reshape(len(signal), -1).mean(1).numpy()
        )
    return Scores(signal, kernel, psnr, ssim, error, reliable.numpy(), seconds)


def _ssim(estimate: Tensor, sharp: Tensor) -> float:
    """One picture's SSIM, over the windows that lie inside it (Wang et al., 2004)."""
    _, local = structural_similarity_index_measure(
        estimate[None], sharp[None], data_range=1.0, return_full_image=True
    )
    inside = slice(_SSIM_WINDOW // 2, -(_SSIM_WINDOW // 2))
    return float(local[..., inside, inside].mean())
