"""Photographs of natural scenes.

`layers` builds the unrolled networks, whose learned parts are `edge_step` and `factor_prior`.
`route` is the classic solver, and `streaks` reads the kernel of a night scene from its lights.
"""

from rocotorch.common.choices import Preset

PRESETS = {
    "photo": Preset(
        {"nonnegative_kernel": True, "prior": "edges"},
        dict.fromkeys(("frames", "grey", "standardize", "nonnegative_kernel"), True),
        axes=2,
    )
}
