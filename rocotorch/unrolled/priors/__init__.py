"""What a layer applies after its step: a shrinkage, a prior on the signal, and one on the kernel.

`convolutional` and `factor` are the shipped priors, which map an `Iterate` to the next.
`denoisers` applies a user's plain modules to an `Iterate`. `threshold` is the firm threshold.
"""
