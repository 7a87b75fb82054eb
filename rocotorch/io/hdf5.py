"""HDF5, and the two formats that are built on it: NWB and MATLAB v7.3. No link is followed."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rocotorch.io.recording import Recording, Unusable, Wanted, check_size
from rocotorch.io.variables import Variable, read_variable

_MATLAB_CONTENT = ("double", "single", "logical", "int", "uint", "struct", "cell")


def read_hdf5(path: Path, wanted: Wanted) -> Recording:
    with h5py.File(path, "r") as file:
        links: list[str] = []
        datasets = dict(_datasets("", file, links, set()))
        series = [name for name in datasets if name.endswith(".data")]
        is_nwb = "nwb_version" in file.attrs or path.suffix.lower() == ".nwb"
        if is_nwb and series and wanted.variable is None:  # the rest is bookkeeping
            datasets = {
                n: d for n, d in datasets.items() if n in series or n.endswith(".timestamps")
            }
        variables = {n: Variable(d.shape, functools.partial(_load, d)) for n, d in datasets.items()}
        try:
            recording = read_variable(variables, wanted.variable, "hdf5")
        except Unusable as error:
            skipped = (
                f" ({links[0]!r} lies in another file, and links are not followed)" if links else ""
            )
            raise Unusable(f"{error}{skipped}") from None
        return _as_time_series(recording, datasets[recording.names[0]]) if is_nwb else recording


def _datasets(name: str, node: Any, links: list[str], seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Every dataset of numbers under `node`, by dotted path. `links` collects those left out."""
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
    if node.id in seen or not kind.startswith(_MATLAB_CONTENT) or node.attrs.get("MATLAB_empty"):
        return
    if isinstance(node, h5py.Group):
        seen.add(node.id)
        for key in node:
            link, path = node.get(key, getlink=True), f"{name}.{key}".removeprefix(".")
            if isinstance(link, h5py.ExternalLink):
                links.append(path)
            elif isinstance(link, h5py.HardLink) and not key.startswith("#"):
                yield from _datasets(path, node[key], links, seen)
    elif not isinstance(node, h5py.Dataset) or node.shape is None:
        return
    elif node.is_virtual or node.external:
        links.append(name)
    elif node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
        yield name, node
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and "MATLAB_class" in (
        node.attrs.keys() | node.parent.attrs.keys()
    ):
        seen.add(node.id)
        check_size(node.shape)
        parent, _, field = name.rpartition(".")
        for index, reference in enumerate(np.ravel(node[()])):
            # MATLAB stores an array of structs field by field.
            path = f"{name}.{index}" if kind == "cell" else f"{parent}.{index}.{field}"
            yield from _datasets(path, node.file[reference], links, seen)


def _load(dataset: Any) -> np.ndarray:
    values = np.asarray(dataset[()])
    values = values["real"] + 1j * values["imag"] if values.dtype.names else values
    from_matlab = "MATLAB_class" in dataset.attrs or dataset.file.filename.lower().endswith(".mat")
    return values.T if from_matlab else values


def _as_time_series(recording: Recording, dataset: Any) -> Recording:
    """NWB puts time first, and keeps the units and the rate in attributes."""
    values, attributes = recording.values, dataset.attrs
    gain, offset = attributes.get("conversion", 1), attributes.get("offset", 0)
    values = values if (gain, offset) == (1, 0) else values * float(gain) + float(offset)
    recording = replace(recording, values=values, axes="T" + "Q" * (values.ndim - 1))
    if not isinstance(dataset.parent.get("starting_time", getlink=True), h5py.HardLink):
        return recording
    start = dataset.parent["starting_time"]
    first = 0 if start.is_virtual or start.external or start.size != 1 else np.asarray(start).item()
    return replace(
        recording, rate=float(start.attrs.get("rate", 0)) or None, metadata={"start": first}
    )
