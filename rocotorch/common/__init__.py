"""Argument checks, option names, array conversion and safe file writing, for every package."""
