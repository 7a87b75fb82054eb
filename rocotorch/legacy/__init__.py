"""The prior, initialisers and options that only the older comparison networks use."""
