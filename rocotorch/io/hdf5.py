"""Reading HDF5, and the two formats that are built on it: NWB and MATLAB v7.3.

Links to other files are never followed.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rocotorch.io.recording import Recording, Unusable, Wanted, check_size, left_out
from rocotorch.io.variables import Variable, read_variable

_MOST_HOPS = 16  # HDF5's own limit on links in a row
_MATLAB_CONTENT = ("double", "single", "logical", "int", "uint", "struct", "cell")


def read_hdf5(path: Path, wanted: Wanted) -> Recording:
    """Read one dataset from an HDF5 file."""
    with h5py.File(path, "r") as file:
        links: list[str] = []
        datasets = dict(_datasets("", file, links, set()))
        series = [name for name in datasets if name.endswith(".data")]
        is_nwb = "nwb_version" in file.attrs or path.suffix.lower() == ".nwb"
        if is_nwb and series and wanted.variable is None:  # the rest is bookkeeping
            datasets = {
                n: d for n, d in datasets.items() if n in series or n.endswith(".timestamps")
            }
        variables = {
            name: Variable(each.shape, functools.partial(_load, each), _is_alias(name, each))
            for name, each in datasets.items()
        }
        try:
            recording = read_variable(variables, wanted.variable, "hdf5")
        except Unusable as error:
            skipped = (
                f" ({links[0]!r} lies in another file, and links are not followed)" if links else ""
            )
            raise Unusable(f"{error}{skipped}") from None
        elsewhere = left_out("link", links, ", to another file")
        recording = replace(recording, notes=(*recording.notes, *elsewhere))
        return _as_time_series(recording, datasets[recording.names[0]]) if is_nwb else recording


def _is_alias(name: str, dataset: Any) -> bool:
    path = dataset.name or "/#"
    return not path.startswith("/#") and path[1:].replace("/", ".") != name


def _inside(group: Any, key: str, hops: int = 0) -> Any:
    """What `key` names, through any soft links; None if that is not in this file."""
    link = group.get(key, getlink=True) if isinstance(group, h5py.Group) else None
    if isinstance(link, h5py.HardLink):
        return group[key]
    if not isinstance(link, h5py.SoftLink) or hops > _MOST_HOPS:
        return None
    node = group.file if link.path.startswith("/") else group
    for part in filter(None, link.path.split("/")):  # one by one, as any part may leave the file
        node = _inside(node, part, hops + 1)
    return node


def _stored(group: Any, key: str) -> Any:
    """The dataset that `key` names, if its values are in this file."""
    node = _inside(group, key)
    return (
        node if isinstance(node, h5py.Dataset) and not (node.is_virtual or node.external) else None
    )


def _datasets(
    name: str, node: Any, links: list[str], observed: set[Any]
) -> Iterator[tuple[str, Any]]:
    """Every dataset of numbers under `node`, by dotted path. `links` collects those left out."""
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"double")).decode()
    if (
        node.id in observed
        or not kind.startswith(_MATLAB_CONTENT)
        or node.attrs.get("MATLAB_empty")
    ):
        return
    if isinstance(node, h5py.Group):
        observed.add(node.id)
        for key in node:
            link, path = node.get(key, getlink=True), f"{name}.{key}".removeprefix(".")
            if (child := _inside(node, key)) is None:
                links.append(path)
            elif not key.startswith("#") and (
                isinstance(link, h5py.HardLink) or isinstance(child, h5py.Dataset)
            ):
                yield from _datasets(path, child, links, observed)
    elif not isinstance(node, h5py.Dataset) or node.shape is None:
        return
    elif node.is_virtual or node.external:
        links.append(name)
    elif node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
        yield name, node
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and "MATLAB_class" in (
        node.attrs.keys() | node.parent.attrs.keys()
    ):
        observed.add(node.id)
        check_size(node.shape)
        parent, _, field = name.rpartition(".")
        for index, reference in enumerate(np.ravel(node[()])):
            # MATLAB stores an array of structs field by field.
            path = f"{name}.{index}" if kind == "cell" else f"{parent}.{index}.{field}"
            yield from _datasets(path, node.file[reference], links, observed)


def _load(dataset: Any) -> np.ndarray:
    values = np.asarray(dataset[()])
    values = values["real"] + 1j * values["imag"] if values.dtype.names else values
    from_matlab = "MATLAB_class" in dataset.attrs or dataset.file.filename.lower().endswith(".mat")
    return values.T if from_matlab else values


def _as_time_series(recording: Recording, dataset: Any) -> Recording:
    """NWB puts time first, and keeps the units and the rate in attributes."""
    values, attributes = recording.values, dataset.attrs
    gain, offset = float(attributes.get("conversion", 1)), float(attributes.get("offset", 0))
    if (each := _stored(dataset.parent, "channel_conversion")) is not None:
        axis = int(each.attrs.get("axis", 1))
        if each.size != (*values.shape, 1)[axis]:
            raise Unusable("its channel_conversion does not match its channels; export it again")
        values = values * np.reshape(
            each, [-1 if a == axis else 1 for a in range(values.ndim)] if values.ndim > 1 else -1
        )
    values = values if (gain, offset) == (1, 0) else values * gain + offset
    recording = replace(recording, values=values, axes="T" + "Q" * (values.ndim - 1))
    if (start := _stored(dataset.parent, "starting_time")) is None:
        return recording
    first = np.asarray(start).item() if start.size == 1 else 0
    rate = float(start.attrs.get("rate", 0)) or None
    return replace(recording, rate=rate, metadata={"start": first})
