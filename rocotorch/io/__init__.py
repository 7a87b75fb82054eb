"""Reading the files people have, and writing results beside them.

`read` picks a reader by suffix: `tables` (with `sniffing` and `numbers`), `workbooks`, `arrays`,
`matlab`, `hdf5`, `sound`, `images` or `fits`. Formats that hold several arrays choose among them in
`variables`. Each reader returns a `Recording`, which has all that `writing` needs to answer in
kind.
"""

from rocotorch.io.reading import SUFFIXES, read
from rocotorch.io.recording import MOST_VALUES, Recording

__all__ = ["MOST_VALUES", "SUFFIXES", "Recording", "read"]
