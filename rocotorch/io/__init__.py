"""Reading the files people have, and writing results beside them."""

from rocotorch.io.reading import SUFFIXES, read
from rocotorch.io.recording import MOST_VALUES, Recording

__all__ = ["MOST_VALUES", "SUFFIXES", "Recording", "read"]
