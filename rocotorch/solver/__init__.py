"""The classic solver behind `rocotorch.deconvolve`."""
