"""The trained networks that ship in the package."""

from importlib import resources
from typing import Any

from rocotorch.common import checks
from rocotorch.nn import weights
from rocotorch.nn.layers import UnrolledROCO

_FOR_PICTURES = ("photo", "photo-fast", "mnist", "mnist-motion", "mnist-paper", "mnist-rho")
_FOR_SPIKES = ("spikes", "spikes-rho")  # they hold only scalars, so they fit any problem's shape
PRETRAINED = (*_FOR_SPIKES, *_FOR_PICTURES)
_STARTS = 3  # they train with one; three mend nearly every trial that one fails
# The peaks of input that these networks, which have no standardisation, still improve.
_PEAK_RANGES = {"mnist-motion": (0.25, 1.5), "mnist-paper": (0.1, 4), "mnist-rho": (0.1, 4)}


def pretrained(name: str, **options: Any) -> UnrolledROCO:
    """A trained network that ships in the package, in evaluation mode.

    Args:
        name: Which network.

            - `"spikes"` finds a sparse signal and its kernel, at any scale, offset and length.
              `"spikes-rho"` does the same with the paper's iteration.
            - `"photo"` deblurs grey or colour photographs under shake of up to 15×15.
              `"photo-fast"` does the same in plain PyTorch, at a fraction of the cost.
            - `"mnist"` deblurs digits under shake of up to 9×9, at any scale, offset and size.
            - `"mnist-motion"`, `"mnist-paper"` and `"mnist-rho"` take digits in [0, 1], under the
              one family of circular blurs that each was trained on.
        **options: For the two spike networks, options of `UnrolledROCO` such as `kernel_size`
            (10 by default), `boundary` (`"open"`), `starts` (3) and the sign constraints.

    Example:
        >>> import torch
        >>> pretrained("spikes", kernel_size=16).solve(torch.rand(2, 1, 300) ** 20).kernel.shape
        torch.Size([2, 16])
    """
    checks.choice("pretrained network", name, PRETRAINED)
    with resources.as_file(resources.files("rocotorch") / "assets" / f"{name}.safetensors") as path:
        trained = weights.load(path)
    if name in _FOR_SPIKES:
        network = weights.build(weights.describe(trained), **{"starts": _STARTS} | options)
        if (
            network.state_dict().keys() != trained.state_dict().keys()
            or not network.config["starts"]
        ):
            raise ValueError(
                f"{name!r} was not trained for {options}; change only the problem's description, "
                "such as kernel_size, boundary and the number of starts"
            )
        network.load_state_dict(trained.state_dict())
        return network.eval()
    if options:
        raise TypeError(f"{name!r} takes no options; only {' and '.join(_FOR_SPIKES)} do")
    trained.peak_range = trained.config["peak_range"] = _PEAK_RANGES.get(name)
    return trained
