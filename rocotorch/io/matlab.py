"""MATLAB's files, with structs and cells reached by dotted paths such as `trials.0.trace`."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rocotorch.io.recording import Recording, Wanted, check_size
from rocotorch.io.variables import Variable, read_variable

_HEADER, _COMPRESSED = 128, 15  # its bytes, and an element's type, in the format's specification


def read_mat(path: Path, wanted: Wanted) -> Recording:
    """Read one array from a MATLAB file of any version."""
    version = scipy.io.matlab.matfile_version(path)[0]
    if version == 2:
        from rocotorch.io.hdf5 import read_hdf5

        recording = read_hdf5(path, wanted)
    else:
        check_size([(_decoded_bytes(path) if version else path.stat().st_size) // 8])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about objects, which are passed over
            contents = scipy.io.loadmat(path)
        named = {name: value for name, value in contents.items() if not name.startswith("__")}
        variables = dict(found for item in named.items() for found in _variables(*item))
        recording = read_variable(variables, wanted.variable, "mat")
    shape = {"shape": recording.values.shape}  # so that a row comes back as a row
    return replace(recording, values=recording.values.squeeze(), kind="mat", metadata=shape)


def _decoded_bytes(path: Path) -> int:
    """What the variables declare. A struct's arrays cannot be sized without decoding them."""
    total = 0
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, stored = struct.unpack(f"{order}II", tag)
            end = file.tell() + stored
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(file.read(min(stored, 4096)), 8)
            total += struct.unpack(f"{order}II", tag)[1]
            file.seek(end)
    return total


def _variables(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if scipy.sparse.issparse(value):
        yield name, Variable(value.shape, value.toarray)
    elif type(value) is not np.ndarray:  # an object or a function, which SciPy has subclasses for
        return
    elif value.dtype.kind in "biufc":
        yield name, Variable(value.shape, lambda: value)
    elif value.dtype.names or value.dtype == object:
        for index, item in enumerate(value.ravel("F")):
            path = name if value.size == 1 and value.dtype.names else f"{name}.{index}"
            parts = {f"{path}.{field}": item[field] for field in value.dtype.names or ()}
            for part in (parts or {path: item}).items():
                yield from _variables(*part)
