"""The compiled CPU kernels: the fused iteration and the polish. NumPy arrays, no gradients."""
