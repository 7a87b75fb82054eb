"""Reading the files people have, and writing results beside them.

`read` picks a reader: `tables` (with `sniffing` and `numbers`), `workbooks`, `arrays`, `matlab`,
`hdf5`, `sound`, `pictures`, `tiff` or `fits`. Formats that hold several arrays choose among them in
`variables`. Each reader returns a `Recording`, which has all that `writing` needs to write a result
in the same format. `folders` lists a folder's files.
"""

from rocotorch.io.reading import SUFFIXES, read
from rocotorch.io.recording import MOST_VALUES, Recording

__all__ = ["MOST_VALUES", "SUFFIXES", "Recording", "read"]
