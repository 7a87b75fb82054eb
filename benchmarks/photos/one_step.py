"""Can one step serve all pictures? `"print"`'s architecture, trained on photographs instead."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
import yaml

import rocotorch as rt
from benchmarks.photos.crops import CROPS
from benchmarks.shared import real
from benchmarks.shared.common import parser, side_by_side, table
from rocotorch.train import recipes


def trained(data: Path, folder: Path, steps: int) -> rt.UnrolledROCO:
    """The recipe `print` on the data of the recipe `photo-fast`. It resumes if it was stopped."""
    recipe, photos = recipes.read("print"), recipes.read("photo-fast")["data"]
    photos["init_args"] |= recipe["data"]["init_args"] | {"root": str(data / "photos/bsd/train")}
    recipe["trainer"] |= {"max_steps": steps, "default_root_dir": str(folder)}
    path, weights = folder / "recipe.yaml", folder / f"step-{steps}.safetensors"
    if not weights.exists():
        path.write_text(yaml.safe_dump(recipe | {"data": photos}))
        command = ["-m", "rocotorch", "train", str(path), "--trainer.enable_progress_bar=false"]
        subprocess.run([sys.executable, *command], check=True, stdout=subprocess.DEVNULL)
    return rt.load(weights).eval()


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    options.add_argument("--steps", type=int, default=3500, help="about half an hour on one core")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    networks = {
        "photo-fast": rt.pretrained("photo-fast"),
        "print's architecture": trained(arguments.data, arguments.output, arguments.steps),
        "print": rt.pretrained("print"),
    }
    rows = []
    for name, (side, extent, camera) in CROPS.items():
        crops = real.crops(arguments.data, side, extent, 68, arguments.seed, **camera)
        found = rt.evaluate(networks, crops)
        gains = [found.gain(each) for each in networks]
        rows.append((name, *map(np.mean, gains), *[f"{np.mean(g < -1):.1%}" for g in gains]))
    table("Gain in dB, and harmed", ("crop", *networks, *networks), rows)
    with torch.no_grad():
        seconds = side_by_side(*[lambda n=n: n(crops[0][:1]) for n in networks.values()])
    table("Time on 224 × 224, over photo-fast's", networks, [np.divide(seconds, seconds[0])])
