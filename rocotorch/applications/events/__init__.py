"""Sparse events: spikes, calcium transients, stars, and recordings with several kernels.

`layers` builds the unrolled networks from `sparse_step` and `pursuit_step`. For the classic solver,
`sparse` finds one kernel and `several` more than one. `screened` removes artefacts before either,
and `decluttering` and `check` examine the fit afterwards. `sizing` finds the kernel's size.
"""

from rocotorch.common.choices import DEFAULT_STARTS, Preset

_POSITIVE = {"nonnegative": True, "nonnegative_kernel": True, "baseline": "smooth"}
PRESETS = {
    "spikes": Preset({"baseline": "smooth"}, {"starts": DEFAULT_STARTS, "noise": "auto"}),
    "calcium": Preset({**_POSITIVE, "origin": "start", "kernel_prior": "decay"}),
    "points": Preset(_POSITIVE, axes=2),
}
