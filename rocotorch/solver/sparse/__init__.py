"""`prior="sparse"`: for spikes, echoes and stars.

`solve` is the whole method. It lays the data out as a `problem`, over a `background` and with the
`weights` that photons need. The `search` runs ROCO and the polish from several `starts`, tries
`shifts` of each kernel, and keeps the shortest description; `verdict` says whether that is to be
trusted. `known_kernel` then solves for x alone, in tiles if need be. Exact 1D data often leaves
early, by `exact_recovery`. Under `kernel_prior="decay"`, `decay` takes the search's place, and
`elastic_net` the polish's. `gradient` differentiates the answer.
"""
