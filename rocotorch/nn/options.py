"""The options that `ADMMLayer`, `ROCO` and `UnrolledROCO` share, declared and documented once."""

import inspect
import textwrap
from dataclasses import asdict, fields
from typing import Any, TypedDict, TypeVar, get_args

from torch import Tensor, nn

from rocotorch.applications import table
from rocotorch.common import checks
from rocotorch.unrolled.settings import Settings

Constructor = TypeVar("Constructor", bound=type)
SETTINGS = [field.name for field in fields(Settings) if field.name != "edges"]
PARTS = "prior", "shrinkage", "step", "kernel_prior"


class NetworkOptions(TypedDict, total=False):
    """The options that apply to a whole network.

    Args:
        preset: A bundle of defaults; an option that is given wins. `"digits"` is the fast layer
            for strokes on a plain background, at any scale and of either polarity; add
            `nonnegative_kernel=False` for signed taps. `"text"` is slower and more accurate.
            `"print"` and `"photo"` are architectures for photographs, and need training.
            `"spikes"` is `starts=4, noise="auto"`.
        method: `"roco"` (the default) is the paper's iteration with one power step as the
            projection, and does not depend on the data's scale. `"paper"` is exactly the printed
            iteration. `"preconditioned"` weights the ADMM penalty, and needs far fewer layers.
            `"tangent"` (the default with `n_kernels`) alternates between x and h.
        boundary: `"open"` (y is a crop of something larger) or `"circular"`.
        origin: The tap at lag zero: `"center"` or `"start"`.
        nonnegative: Constrain x to be non-negative.
        nonnegative_kernel: Constrain h to be non-negative. It then sums to one rather than having
            unit norm.
        noise: The noise's standard deviation, or `"auto"` to estimate each sample's. Learned
            parts receive it.
        inverse_data_weight: 1/μ, in y's units: how far the fit may deviate from the data. By
            default it equals the noise.
        learn_data_weight: Learn an allowance for model error, which is added to 1/μ.
        learn_scalars: Train the scalars of the default step and shrinkage. By default they are
            fixed under the preconditioned step, and otherwise they are learned whenever ρ is.
        rho_growth: The factor by which ρ rises, geometrically, from the first layer to the last.
            By default it is 1; under `starts`, 8 for the lifted step and 25 for the tangent one;
            and for `"text"`, about 400.
        standardize: Solve each sample at zero median and unit standard deviation, and undo that at
            the end, so that `layer(a·y + b) = a·layer(y) + b`.
        checkpoint: Recompute each iteration in the backward pass, to save memory.
        starts: Make this many runs from the strongest windows of y, and select the one with the
            shortest description length. The runs use a firm threshold and fit a constant offset.
            `solve` then checks the answer's reliability.
        n_kernels: Find this many kernels, each with its own signal. The input's channels are then
            sensors, which share the signals. It implies `starts=4`.
        grey: Iterate on the mean of the channels, and restore their differences from it once, at
            the end, by a linear filter. A colour picture then costs little more than a grey one.
        frames: Treat the input as a camera's frames: return padding and captions unchanged, solve
            large frames in tiles, and check the answer's reliability. `preset="photo"` sets it.
        srgb: Whether the frames have a camera's tone curve, which is then undone while they are
            deblurred. By default `"print"` undoes none, and `"photo"` does so for JPEG pictures.
    """

    preset: str | None
    method: str | None
    boundary: str
    origin: str
    nonnegative: bool | None
    nonnegative_kernel: bool | None
    noise: float | str | None
    inverse_data_weight: float | None
    learn_data_weight: bool
    learn_scalars: bool | None
    rho_growth: float | None
    standardize: bool | None
    checkpoint: bool
    starts: int | None
    n_kernels: int | None
    grey: bool | None
    frames: bool | None
    srgb: bool | None


class LayerOptions(NetworkOptions, total=False):
    """Those, and the parts of one layer.

    Args:
        rho: The ADMM penalty ρ. A larger one gives a lower threshold. By default it is 1 for the
            preconditioned step, and the paper's 2 for its own.
        learn_rho: Make ρ a parameter. It is stored as a logarithm, so it stays positive.
        prior: `"sparse"` or `"edges"`; a `Prior`; or any denoiser that is called as `(x)` or as
            `(x, sigma)`.
        shrinkage: A module to replace the soft threshold. It maps `(norms, threshold)` to new
            norms, with one norm for each sample of the signal.
        step: A `Step`, or any module from an `Iterate` to the next, in place of the method's.
        kernel_prior: A module from `(B, *kernel_size)` kernels to the same, run after each step.
    """

    rho: float | Tensor | None
    learn_rho: bool
    prior: nn.Module | str | None
    shrinkage: nn.Module | None
    step: nn.Module | None
    kernel_prior: nn.Module | None


DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(LayerOptions.__annotations__),
    **dict.fromkeys(("learn_data_weight", "checkpoint", "learn_rho"), False),
    "boundary": "open",
    "origin": "center",
}


def with_options_listed(layer: Constructor) -> Constructor:
    """Spell out a constructor's `**options` in its signature and its docstring.

    `help()`, the manual and Lightning's command line then see ordinary keyword arguments.
    """
    constructor = layer.__init__  # type: ignore[misc]
    signature = inspect.signature(constructor)
    *named, rest = signature.parameters.values()
    (options,) = get_args(rest.annotation)
    listed = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind)
        for name, kind in options.__annotations__.items()
    ]
    constructor.__signature__ = signature.replace(parameters=[*named, *listed])
    kinds = dict.fromkeys((options, NetworkOptions))
    lines = [inspect.cleandoc(kind.__doc__ or "").partition("Args:\n")[2] for kind in kinds]
    text = textwrap.indent("\n".join(lines), "    ").lstrip()
    layer.__doc__ = (layer.__doc__ or "").replace("**options: The shared options.", text)
    return layer


def read(kernel_size: checks.Size, given: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """The settings among a constructor's options; and the same as a weights file stores them."""
    for name in given.keys() - DEFAULTS.keys():
        raise TypeError(f"a layer has no option {name!r}; the options are {', '.join(DEFAULTS)}")
    prior = given.get("prior")
    if isinstance(prior, str):
        checks.choice("prior", prior, ("sparse", "edges"))
    edges = isinstance(prior, str) and prior == "edges"
    chosen = {k: checks.plain(v) for k, v in given.items() if k in SETTINGS and v is not None}
    settings = Settings(checks.kernel_size(kernel_size), **table.layer_options(chosen), edges=edges)
    config = {name: value for name, value in asdict(settings).items() if name in SETTINGS}
    return settings, config | ({"prior": prior} if edges else {})
