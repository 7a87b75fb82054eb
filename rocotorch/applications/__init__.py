"""What the method is used for: sparse `events`, `text` and `photo`.

Each application owns its presets, steps, priors, solver routes and reliability check, and none
imports another. The modules at this level join them. `table` maps each preset to its application,
`routes` lists the solvers in order, `dispatch` runs them on a batch, and `deconvolve` is the entry
point.
"""
