"""Other packages on the same problems. They need the `peers` extra."""
