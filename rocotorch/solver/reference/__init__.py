"""The algorithm as the paper prints it, the convex relaxation, and the four baselines."""
