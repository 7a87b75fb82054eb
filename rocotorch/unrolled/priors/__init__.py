"""The general priors: a firm `threshold`, and a small `residual` CNN.

`denoisers` applies a user's plain modules to an iterate.
"""
