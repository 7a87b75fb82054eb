"""`prior="sparse"`: for spikes, echoes and stars.

`solve` lays the data out as a `problem`, over a `background`. The `search` runs ROCO and the polish
from several `starts`, tries `shifts` of each kernel, and keeps the shortest description;
`reliability` weighs the evidence for it. `known_kernel` solves for x alone, in tiles if need be.
Exact 1D data often leaves early, by `exact_recovery`, and so does a photograph, by `dense`. Under
`kernel_prior="decay"`, `decay` takes the search's place, and `elastic_net` the polish's.
`least_squares` differentiates the answer.
"""
