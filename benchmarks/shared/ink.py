"""Blurred digits and QR codes, and their scores."""

import string
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision.datasets import MNIST

import rocotorch as rt
from rocotorch.train import MNISTDataModule

PAPER = {"kernel_size": (1, 9), "nonnegative_kernel": False, "boundary": "circular"}


def digits(
    data: Path, split: str, blur: str, seed: int, count: int = 10_000, **options: Any
) -> list[Tensor]:
    """Blurred digits, sharp digits and kernels."""
    module = MNISTDataModule(str(data / "mnist"), blur=blur, seed=seed, **options)
    module.setup()
    dataset = getattr(module, f"{split}_dataloader")().dataset
    return next(iter(DataLoader(dataset, count)))


def through(network: nn.Module, y: Tensor) -> Tensor:
    return rt.evaluate({"": network}, [y]).scores[""].signal


def score(estimate: Tensor, sharp: Tensor, aligned: bool = True) -> float:
    return float(rt.metrics.psnr(estimate, sharp, 2, aligned=aligned).mean())


def text_networks(**options: Any) -> dict[str, nn.Module]:
    """The fixed layer and the two trained ones, for one problem."""
    trained = {name: rt.pretrained(name, **options) for name in ("text-rho", "text")}
    return {"fixed text": rt.ROCO(preset="text", **options), **trained}


def classifier(data: Path, seed: int) -> nn.Module:
    """A small CNN, trained on sharp digits."""
    torch.manual_seed(seed)
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(800, 10)),
    )
    train = MNIST(data / "mnist")
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    for batch in torch.cat([torch.randperm(len(train)) for _ in range(2)]).split(100):
        optimizer.zero_grad()
        guesses = model(train.data[batch, None] / 255)
        nn.functional.cross_entropy(guesses, train.targets[batch]).backward()
        optimizer.step()
    return model


@torch.no_grad()
def accuracy(model: nn.Module, pictures: Tensor, labels: Tensor) -> float:
    guesses = torch.cat([model(batch).argmax(1) for batch in pictures.split(100)])
    return float((guesses == labels).float().mean())


def on_paper(ink: np.ndarray, extent: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Ink of 0.15 on paper of 0.85: blurred and with noise 0.02; sharp; and the kernel."""
    sharp, kernel = 0.85 - 0.7 * ink, rt.data.motion_kernel((extent, extent), rng)
    blurred = fftconvolve(np.pad(sharp, extent // 2, mode="edge"), kernel, "valid")
    return [(blurred + 0.02 * rng.standard_normal(sharp.shape))[None], sharp[None], kernel]


def stacked(samples: list[list[np.ndarray]]) -> list[Tensor]:
    return [torch.tensor(np.array(part)).float() for part in zip(*samples, strict=True)]


def codes(extent: int, count: int, seed: int) -> tuple[list[Tensor], list[str]]:
    """Blurred QR codes with modules of 3 pixels, and the 24 characters that each holds."""
    import zxingcpp

    rng, letters = np.random.default_rng([seed, extent]), list(string.ascii_letters + string.digits)
    texts = ["".join(rng.choice(letters, 24)) for _ in range(count)]
    made = [zxingcpp.create_barcode(text, zxingcpp.BarcodeFormat.QRCode) for text in texts]
    inks = [1 - np.array(zxingcpp.write_barcode_to_image(code, 3)) / 255 for code in made]
    return stacked([on_paper(ink, extent, rng) for ink in inks]), texts


def in_bytes(picture: Tensor) -> np.ndarray:
    return (255 * picture[0].clamp(0, 1)).round().byte().numpy()


def are_read(pictures: Tensor, texts: list[str]) -> np.ndarray:
    """Whether zxing-cpp returns each code's text."""
    import zxingcpp

    found = [[code.text for code in zxingcpp.read_barcodes(in_bytes(x))] for x in pictures]
    return np.array([text in each for text, each in zip(texts, found, strict=True)])
