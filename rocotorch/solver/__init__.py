"""`deconvolve`, the classic solver.

`api` checks the `options`, turns the user's array into a `batch` of problems, and hands them to
`dispatch`. That shares them among `workers`, or `processes` if they are many and small, and sends
each to the `sparse` or the `edges` solver, or to a `reference` method. The first two begin by
`screening` out samples that are not data, and work on large input through `tiling`. Each returns a
`solution` with its verdict.
"""
