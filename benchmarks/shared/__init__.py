"""What the benchmarks share: problems, scores, real data, timing and tables."""
