"""Train U-Nets and partial networks from the shipped recipes, and score them on the test digits.

Runs are kept in the output folder, and resume. In all they take under an hour on one core.
"""

import os
import subprocess
import sys
from pathlib import Path

import rocotorch as rt
from benchmarks.shared.common import parser, table
from benchmarks.shared.ink import digits, score, through
from benchmarks.shared.unet import UNet

ROOT = Path(__file__).resolve().parents[2]
UNET = "--model.network=benchmarks.shared.unet.UNet", "--model.learning_rate=0.001"
SHORT, FAST = "--trainer.max_steps=1000", "--model.learning_rate=0.03"
NO_INITIALIZER, NO_PRIOR = "--model.network.initializer=null", "--model.network.prior=null"
RUNS = {
    "unet-motion": ("motion", *UNET),
    "motion-rho": ("motion", SHORT, NO_INITIALIZER, NO_PRIOR, FAST),
    "motion-initializer": ("motion", SHORT, NO_PRIOR),
    "motion-prior": ("motion", SHORT, NO_INITIALIZER),
    "motion-fixed-rho": ("motion", SHORT, "--model.network.learn_rho=false"),
    "motion-all": ("motion", SHORT),
    "unet-paper": ("paper", *UNET),
    "paper-initializer": ("paper", NO_PRIOR, FAST),
    "paper-prior": ("paper", NO_INITIALIZER),
}


def trained(folder: Path, data: Path, blur: str, *overrides: str) -> Path:
    if not any(folder.glob("step-*.safetensors")):
        command = [sys.executable, "-m", "rocotorch", "train", f"mnist-{blur}"]
        places = [f"--data.root={data / 'mnist'}", f"--trainer.default_root_dir={folder}"]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        subprocess.run([*command, *places, *overrides], env=environment, check=True)
    return next(folder.glob("step-*.safetensors"))


if __name__ == "__main__":
    options = parser(__doc__, data=True)
    arguments, rows = options.parse_args(), []
    for name, (blur, *overrides) in RUNS.items():
        weights = trained(arguments.output / name, arguments.data, blur, *overrides)
        network = rt.load(weights, into=UNet() if name.startswith("unet") else None)
        y, sharp, _ = digits(arguments.data, "test", blur, arguments.seed)
        size = sum(p.numel() for p in network.parameters())
        rows.append(
            (name, weights.stem.removeprefix("step-"), size, score(through(network, y), sharp))
        )
    table("Mean PSNR on the test digits", ("run", "steps", "parameters", "dB"), rows)
