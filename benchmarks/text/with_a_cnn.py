"""Train the recipe `text-cnn`, and score it beside the shipped networks for blurred digits."""

import torch

import rocotorch as rt
from benchmarks.shared.common import parser
from benchmarks.shared.ink import digits
from rocotorch.cli import main

if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    data, folder = arguments.data, arguments.output
    main(
        [
            "train",
            "text-cnn",
            f"--data.root={data / 'mnist'}",
            f"--trainer.default_root_dir={folder}",
        ]
    )
    networks = {"text-cnn": folder / "last.ckpt", "text": "text", "mnist": "mnist"}
    print(rt.evaluate(networks, digits(data, "test", "motion", arguments.seed, 1000), aligned=True))
