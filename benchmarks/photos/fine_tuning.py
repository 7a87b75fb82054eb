"""`rocotorch finetune` under one measured PSF, scored on the Berkeley test photographs."""

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared import real
from benchmarks.shared.common import parser, table, timed
from rocotorch.cli import main

if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    data, psf = arguments.data, arguments.data / "levin" / "kernel5.npy"
    flags = f"--data={data / 'photos/bsd/train'}", f"--psf={psf}", f"--output={arguments.output}"
    seconds = timed(main, ["finetune", "photo-fast", *flags])[1]
    networks = {"shipped": "photo-fast", "fine-tuned": rt.load(arguments.output / "last.ckpt")}
    found = [
        rt.evaluate(networks, real.crops(data, 128, 15, 68, arguments.seed, blur=blur))
        for blur in (np.load(psf), "motion")
    ]
    rows = [(name, *[each.gain(name).mean() for each in found]) for name in networks]
    table(f"Gain in dB, after {seconds:.0f} s", ("", "under that PSF", "under other shakes"), rows)
