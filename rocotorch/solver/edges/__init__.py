"""`prior="edges"`: for photographs and steps, whose gradients are sparse."""
