"""NumPy's files. Nothing is ever unpickled."""

import functools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from rocotorch.io.recording import Recording, Unusable, Wanted, check_size
from rocotorch.io.variables import Variable, read_variable


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _array(file: IO[bytes]) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.kind not in "biufc":
        raise Unusable(f"it holds {dtype} items rather than numbers; save a plain numeric array")
    check_size(shape)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(path: Path, wanted: Wanted) -> Recording:
    """Read the array in a `.npy` file."""
    with path.open("rb") as file:
        return Recording(_array(file), "npy")


def read_npz(path: Path, wanted: Wanted) -> Recording:
    """Read one array from a `.npz` archive."""
    with zipfile.ZipFile(path) as archive:

        def load(member: str) -> np.ndarray:
            with archive.open(member) as file:
                return _array(file)

        variables = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                shape, dtype = _header(file)
            if dtype.kind in "biufc":
                name = member.removesuffix(".npy")
                variables[name] = Variable(shape, functools.partial(load, member))
        return read_variable(variables, wanted.variable, "npz")
