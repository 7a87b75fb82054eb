"""The trained networks that ship in the package."""

from importlib import resources
from typing import Any

from rocotorch.common import checks
from rocotorch.nn import weights
from rocotorch.nn.layers import UnrolledROCO

_PROBLEM = "kernel_size", "boundary", "origin", "noise", "starts", "nonnegative", "checkpoint"
# For each network, the options that may change. The first four hold only scalars.
OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        ("text", "text-rho", "spikes", "spikes-rho"), (*_PROBLEM, "nonnegative_kernel")
    ),
    "photo-fast": ("kernel_size", "srgb", "checkpoint"),
    **dict.fromkeys(("photo", "mnist", "mnist-motion", "mnist-paper", "mnist-rho"), ()),
}
PRETRAINED = tuple(OPTIONS)
_USUAL: dict[str, dict[str, Any]] = {  # where the default differs from the recipe
    # These train with one start. Three mend nearly every trial that one fails.
    "spikes": {"starts": 3},
    "spikes-rho": {"starts": 3},
}
# The peaks of input that these networks, which have no standardisation, still improve.
_PEAK_RANGES = {"mnist-motion": (0.25, 1.5), "mnist-paper": (0.1, 4), "mnist-rho": (0.1, 4)}


def pretrained(name: str, **options: Any) -> UnrolledROCO:
    """A trained network that ships in the package, in evaluation mode.

    Args:
        name: Which network.

            - `"text"` deblurs digits, print and codes, at any scale and under any `kernel_size`.
            - `"photo-fast"` deblurs grey or colour photographs.
            - `"spikes"` finds a sparse signal and its kernel, at any scale, offset and length.
            - `"text-rho"`, `"spikes-rho"`, `"photo"`, `"mnist"`, `"mnist-motion"`,
              `"mnist-paper"` and `"mnist-rho"` are kept for comparison. The manual describes them.
        **options: `kernel_size`, for the networks named text, spikes and `"photo-fast"`: by default
            `(5, 5)`, 10 and `(15, 15)`. Those for text and spikes also take the other options of
            `UnrolledROCO` that describe the problem, such as `boundary` (`"open"`), `starts` and
            `nonnegative_kernel`. `"photo-fast"` also takes `srgb`, and `checkpoint`, which halves
            the memory of its gradient.

    Example:
        >>> import torch
        >>> pretrained("spikes", kernel_size=16).solve(torch.rand(2, 1, 300) ** 20).kernel.shape
        torch.Size([2, 16])
    """
    checks.choice("pretrained network", name, PRETRAINED)
    if options and not OPTIONS[name]:
        takers = ", ".join(each for each, allowed in OPTIONS.items() if allowed)
        raise TypeError(f"{name!r} takes no options; only {takers} do")
    signed = name.startswith("text") and not options.get("nonnegative_kernel", True)
    recipe = f"{name}-signed" if signed else name
    asset = resources.files("rocotorch") / "assets" / f"{recipe}.safetensors"
    with resources.as_file(asset) as path:
        network = trained = weights.load(path)
    options = _USUAL.get(recipe, {}) | options
    if options:
        network = weights.build(weights.describe(trained), **options)
        same_parts = type(network.plan.selection) is type(trained.plan.selection)
        if not same_parts or network.state_dict().keys() != trained.state_dict().keys():
            raise ValueError(
                f"{name!r} was not trained for {options}; change only {', '.join(OPTIONS[name])}"
            )
        network.load_state_dict(trained.state_dict())
    network.peak_range = network.config["peak_range"] = _PEAK_RANGES.get(name)
    network.recipe = recipe
    return network.eval()
