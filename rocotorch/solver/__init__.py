"""What all routes of the classic solver share.

The user's array becomes a `batch` of problems, under checked `options`. `workers` solve them, each
by a `route` that returns a `solution`. `tiling` splits long data, and `kernels` moves a kernel in
its window. `reference` has the paper's own method and its convex relaxation.
"""
