"""The trained networks that ship in the package."""

from importlib import resources
from typing import Any

from rocotorch.common import checks
from rocotorch.nn import weights
from rocotorch.nn.layers import UnrolledROCO

_PROBLEM = "kernel_size", "boundary", "origin", "noise", "starts", "nonnegative", "checkpoint"
# For each network, the options that may change. The first five hold only scalars.
OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        ("text", "text-rho", "spikes", "spikes-rho"), (*_PROBLEM, "nonnegative_kernel")
    ),
    "digits": _PROBLEM,
    "print": ("kernel_size", "srgb", "checkpoint"),
    "photo-fast": ("kernel_size", "srgb", "checkpoint"),
    **dict.fromkeys(("photo", "mnist", "mnist-motion", "mnist-paper", "mnist-rho"), ()),
}
PRETRAINED = tuple(OPTIONS)
_DEFAULT_OPTIONS: dict[str, dict[str, Any]] = {  # where the default differs from the recipe
    # These train with one start. Three recover nearly every trial that one fails.
    "spikes": {"starts": 3},
    "spikes-rho": {"starts": 3},
}
# The peaks of input that these networks, which have no standardisation, still improve.
_PEAK_RANGES = {"mnist-motion": (0.25, 1.5), "mnist-paper": (0.1, 4), "mnist-rho": (0.1, 4)}


def pretrained(name: str, **options: Any) -> UnrolledROCO:
    """A trained network that ships in the package, in evaluation mode.

    Args:
        name: Which network.

            - `"digits"` is the fast layer for strokes on a plain background, at any scale.
            - `"print"` deblurs photographs of print, signs, labels and codes.
            - `"photo-fast"` deblurs grey or colour photographs of natural scenes.
            - `"text"` is slower than `"digits"`, and more accurate on scanned print and codes.
            - `"spikes"` finds a sparse signal and its kernel, at any scale, offset and length.
            - `"text-rho"`, `"spikes-rho"`, `"photo"`, `"mnist"`, `"mnist-motion"`,
              `"mnist-paper"` and `"mnist-rho"` are kept for comparison. The manual describes them.

        **options: `layers` changes the depth, as `UnrolledROCO.with_depth` does. The first five
            networks take `kernel_size`: by default `(5, 5)` for digits and text, `(15, 15)` for
            print and photographs, and 10 for spikes. `"print"` and `"photo-fast"` also take `srgb`
            and `checkpoint`. The other three take the options of `UnrolledROCO` that describe the
            problem, such as `boundary` and `starts`.

    Example:
        >>> import torch
        >>> pretrained("spikes", kernel_size=16).solve(torch.rand(2, 1, 300) ** 20).kernel.shape
        torch.Size([2, 16])
    """
    checks.choice("pretrained network", name, PRETRAINED)
    layers = options.pop("layers", None)
    if options and not OPTIONS[name]:
        takers = ", ".join(each for each, allowed in OPTIONS.items() if allowed)
        raise TypeError(f"{name!r} takes no options; only {takers} do")
    if name == "digits" and not options.get("nonnegative_kernel", True):
        raise ValueError(
            "'digits' was trained on motion blur; for signed taps use "
            "ROCO(size, preset='digits', nonnegative_kernel=False)"
        )
    signed = name.startswith("text") and not options.get("nonnegative_kernel", True)
    recipe = f"{name}-signed" if signed else name
    asset = resources.files("rocotorch") / "assets" / f"{recipe}.safetensors"
    with resources.as_file(asset) as path:
        network = trained = weights.load(path)
    options = _DEFAULT_OPTIONS.get(recipe, {}) | options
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
    return (network if layers is None else network.with_depth(layers)).eval()
