"""ROCO as `torch.nn` modules: layers, learned parts, and their files."""
