"""What a photo layer costs beside ResNet-18, and what it does for a frozen classifier.

It needs the `peers` extra, and downloads timm's `resnet18.a1_in1k`.
"""

from pathlib import Path

import timm
import torch
import torch.nn.functional as F
import torchvision

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import in_fresh_process, parser, peak_gigabytes, side_by_side, table
from rocotorch.train import Muon

LAYERS = {
    "ResNet-18": torchvision.models.resnet18,
    "photo-fast": lambda: rt.pretrained("photo-fast"),
    "photo-fast, checkpointed": lambda: rt.pretrained("photo-fast", checkpoint=True),
    "photo": lambda: rt.pretrained("photo"),
    "Deconvolve": lambda: rt.Deconvolve((15, 15), preset="photo"),
}


def in_colour(grey: torch.Tensor) -> torch.Tensor:
    return grey.repeat(1, 3, 1, 1)


def both_ways(layer: torch.nn.Module, y: torch.Tensor) -> None:
    layer(y.detach().requires_grad_()).square().mean().backward()


def memory(name: str, y: torch.Tensor) -> float:
    torch.set_num_threads(1)
    layer, before = LAYERS[name](), peak_gigabytes()
    both_ways(layer, y)
    return peak_gigabytes() - before


def cost(data: Path, seed: int) -> None:
    y = in_colour(real.crops(data, 224, 15, 8, seed)[0])
    layers = [make() for make in LAYERS.values()]
    seconds = side_by_side(*[lambda layer=layer: both_ways(layer, y) for layer in layers], rounds=3)
    rows = [
        (name, t, t / seconds[0], in_fresh_process(memory, name, y))
        for name, t in zip(LAYERS, seconds, strict=True)
    ]
    table("Forward and backward, 8×3×224×224", ("", "seconds", "over ResNet-18", "GB"), rows)


class Classifier(torch.nn.Module):
    """The frozen network's pooled features, for pictures in [0, 1]."""

    def __init__(self) -> None:
        super().__init__()
        self.network = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
        self.network.requires_grad_(False)
        settings = self.network.pretrained_cfg
        self.normalize = torchvision.transforms.Normalize(settings["mean"], settings["std"])

    def forward(self, pictures: torch.Tensor) -> torch.Tensor:
        return self.network.global_pool(self.network.forward_features(self.normalize(pictures)))


def fine_tuned(classifier: Classifier, data: Path, steps: int, seed: int) -> torch.nn.Module:
    """On the training split, whose pictures are too small for crops of 224."""
    layer = rt.pretrained("photo-fast").train()
    optimizer = Muon(layer.parameters(), 3e-4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    blurred, sharp, _ = real.crops(data, 160, 15, 2 * steps, seed, "train")
    for y, x in zip(in_colour(blurred).split(2), in_colour(sharp).split(2), strict=True):
        optimizer.zero_grad()
        (1 - F.cosine_similarity(classifier(layer(y)), classifier(x))).mean().backward()
        torch.nn.utils.clip_grad_norm_(layer.parameters(), 1)
        optimizer.step()
        schedule.step()
    return layer.eval()


def features(data: Path, steps: int, seed: int) -> None:
    classifier = Classifier()
    layers = {name: LAYERS[name]() for name in ("photo", "photo-fast")}
    layers["fine-tuned"] = fine_tuned(classifier, data, steps, seed)
    blurred, sharp, _ = real.crops(data, 224, 15, 68, seed)

    @torch.no_grad()
    def through(layer: torch.nn.Module, grey: torch.Tensor) -> torch.Tensor:
        return torch.cat([classifier(in_colour(layer(part))) for part in grey.split(4)])

    truth, rows = through(torch.nn.Identity(), sharp), []
    for name, layer in {"none": torch.nn.Identity(), **layers}.items():
        found = through(layer, blurred)
        labels = (classifier.network.fc(each).argmax(1) for each in (found, truth))
        distance = float(1 - F.cosine_similarity(found, truth).mean())
        undone = 1 - distance / (rows[0][1] if rows else distance)
        rows.append((name, distance, f"{undone:.1%}", f"{torch.eq(*labels).float().mean():.0%}"))
    table("Before the classifier", ("layer", "distance", "undone", "labels unchanged"), rows)


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--steps", type=int, default=200, help="of fine-tuning")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    cost(arguments.data, arguments.seed)
    features(arguments.data, arguments.steps, arguments.seed)
