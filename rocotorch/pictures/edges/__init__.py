"""Deblurring by the edge prior: a sharp picture's gradients are sparse.

`search` finds a picture's kernel. It runs `pyramid`, which works from coarse to fine: at each of
its `scales` it lays the data on a `grid`, and alternates between the `salient` edges and a
`kernel_fit`. `reliability` says how far to trust that kernel. `finish` then calls `restore` for the
picture, and `lights` for a night scene's lights. `statistics` has measurements of the data itself.
"""
