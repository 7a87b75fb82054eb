"""`n_kernels` and `sensor_axis`: sensor s records y_s = Σ_k h_ks ∗ x_k.

The batched layers do the work. `networks` runs them on one piece of data, and `solve` prepares the
data, chooses the number of kernels, and cuts a long recording into pieces.
"""
