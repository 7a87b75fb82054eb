"""The general steps, which fit an iterate to the data.

`lifted` is the paper's ADMM, and `preconditioned` is the same under a weighted norm. `tangent`
alternates between the signal and the kernel. Applications have steps of their own.
"""
