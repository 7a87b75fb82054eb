"""`prior="edges"`: for photographs and steps, whose gradients are sparse rather than their values."""
