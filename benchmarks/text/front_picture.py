"""The picture at the top of the README: a test digit and a rendered scene, blurred and restored."""

import numpy as np
import torch

import rocotorch as rt
from benchmarks.shared.common import parser
from benchmarks.shared.ink import digits
from rocotorch.results.drawing import blank_figure
from rocotorch.train import Blur

LABEL = "FRAGILE\nThis side up\nParcel 2 of 3\nWeight 4.75 kg"


def photographed_label(seed: int) -> torch.Tensor:
    """A label on a dark surface, under light from one side and a camera's motion blur."""
    label = 0.9 - 0.75 * rt.data.printed(LABEL, (104, 144), 18)
    scene = np.pad(label, [(8, 8), (10, 10)], constant_values=0.25) * np.linspace(1, 0.7, 164)
    blur = Blur("motion", (11, 11), 0.01, "open")
    return blur(torch.tensor(scene).float()[None], np.random.default_rng(seed))[0][None]


if __name__ == "__main__":
    arguments = parser(__doc__, data=True).parse_args()
    (y, x, _), label = (
        digits(arguments.data, "test", "motion", arguments.seed, 1),
        photographed_label(arguments.seed),
    )
    with torch.no_grad():
        digit, restored = rt.pretrained("digits").solve(y), rt.pretrained("print")(label)
    shown = {
        "truth": x,
        "blurred": y,
        'after "digits"': digit.signal,
        "kernel found": digit.kernel / digit.kernel.max(),
        "blurred label": label,
        'after "print"': restored,
    }
    figure = blank_figure(11.5, 2)
    ratios = [image.shape[-1] / image.shape[-2] for image in shown.values()]
    panels = figure.subplots(1, len(shown), width_ratios=ratios)
    for panel, (title, image) in zip(panels, shown.items(), strict=True):
        panel.imshow(image.squeeze(), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output / "digit-and-label.png", dpi=140)
