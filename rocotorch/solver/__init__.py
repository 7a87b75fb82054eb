"""`deconvolve`, the classic solver.

`api` checks the `options` and turns the user's array into a `batch` of problems. `dispatch` finds
the kernel's size if need be (`sizing`), and shares the problems among `workers`. Each takes one of
the `routes`: to the `sparse`, `several` or `edges` solver, or to a `reference` method. Sparse data
is `screened` for artefacts first, and its fit goes through one `check`. Large input is cut up by
`tiling`, and `kernels` moves a kernel in its window. Each route returns a `solution`.
"""
