"""The steps that a layer can take. Each maps an `Iterate` to the next, as a user's own step does.

`lifted` is the paper's. `tangent` holds it to the rank-one matrices, for learned priors, and
`sparse` does the same for spikes and for several kernels. `pursuit` places one atom for each event,
and `edges` finds a photograph's kernel.
"""
