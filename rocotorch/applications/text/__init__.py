"""Digits, print and codes.

There are three architectures. `digits` is the preconditioned step under a three-level prior, and
`print_layers` is the same step under a small CNN, for photographs. `ink_layers` is slower, and is
the most accurate where the background is uniform. `route` is the classic solver, which runs them on
`copies` of a page and chooses by fit.
"""

from rocotorch.common.choices import Preset

_BLUR = {"nonnegative_kernel": True, "noise": "auto"}
_PRECONDITIONED = {**_BLUR, "method": "preconditioned"}
PRESETS = {
    "text": Preset(
        {"nonnegative_kernel": True, "prior": "ink"},
        {**_BLUR, "method": "tangent"},
        f"{__name__}.ink_layers",
        axes=2,
    ),
    "digits": Preset(None, _PRECONDITIONED, f"{__name__}.digits", axes=2),
    "print": Preset(None, _PRECONDITIONED, f"{__name__}.print_layers", axes=2),
}
