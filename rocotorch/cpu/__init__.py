"""The inner loops, compiled by Numba (`jit`).

`layout` flattens a problem of any dimension. On it, `fused` runs the ROCO iteration; `polish` and
`refit` finish the fit, through the sparse convolutions in `atoms`. `descent` runs a baseline.
`digits` is the whole of the digit layer, for inference.
"""
