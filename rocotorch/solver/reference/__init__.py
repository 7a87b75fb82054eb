"""The algorithm as the paper prints it, and the four baselines that it compares with."""
