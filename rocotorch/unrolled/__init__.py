"""The engine of the unrolled networks. It is plain PyTorch, and needs no Numba.

A `network` is a `plan` and some layers. The plan turns y into the first `iterate` and the last one
into an answer, by four parts: one of the `scalings`, of the `domains`, of the `starts` and of the
`judges`. Each `layer` maps an iterate to the next, by one of the `steps` and its `priors`.
`assembly` reads the `settings` once, and chooses all these parts.

The judges rank runs by their `description` and give a `verdict`. `windows` moves kernels between
windows of different sizes, `inputs` checks what users pass, and `blocks` serves the learned parts.
"""
