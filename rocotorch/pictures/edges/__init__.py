"""`prior="edges"`: for photographs and steps, whose gradients are sparse.

`solve` is the whole method. `pyramid` finds the kernel coarse to fine: at each of its `scales` it
lays the data on a `grid`, and alternates the picture's `salient` edges with a `kernel_fit`.
`verdict` says how far to trust the kernel, and `finish` has `restore` solve for the picture.
`statistics` has what is read off the data itself. All of that is batched PyTorch.

A night scene's kernel comes from its `streaks`, and its `lights` are restored apart.
One-dimensional `steps` go to the sparse solver instead.
"""
