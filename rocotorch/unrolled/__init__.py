"""The engine of the unrolled networks. It is plain PyTorch, and names no application.

A `network` is a `plan` and some layers. The plan turns y into the first `iterate`, and the last one
into an answer. It has four parts: a scaling (`scalings`), a domain (`domains`), a start (`starts`)
and a `selection`. Each `layer` maps an iterate to the next, by one of the `steps` and its `priors`,
whose base classes are in `parts`. `assembly` chooses the parts from the `settings`.

`history` records the ADMM residuals, and `description` ranks runs. `tiles` splits large pictures,
`windows` moves kernels between window sizes, `inputs` checks what users pass, and `blocks` has
helpers for the learned parts.
"""
