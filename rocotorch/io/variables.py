"""Choosing one array from a file that holds several, and finding its time axis among the others."""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from rocotorch.io.recording import Cells, Recording, Unusable, check_size, choose, left_out, listed

_MOST_SETTINGS = 8  # an array of this few numbers is a setting, and not the data
_TIME = re.compile(r"t|times?|time_?stamps|time_?s", re.IGNORECASE)
_RATE = re.compile(r"fs|sr|fps|(frame|sampl(e|ing))?_?rate|sampling_?freq(uency)?", re.IGNORECASE)


class Variable(NamedTuple):
    """An array of numbers that has not been decoded yet."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    is_alias: bool = False  # a link to another variable, so no choice of its own


def read_variable(variables: Mapping[str, Variable], wanted: str | None, kind: str) -> Recording:
    """Read the variable that the user wanted, or else the only one that looks like data."""
    if wanted is not None and wanted not in variables:
        wanted = wanted.strip("/").replace("/", ".")
    arrays = [name for name, variable in variables.items() if math.prod(variable.shape) > 1]
    if variables and not arrays:
        raise Unusable(
            f"it holds only single numbers ({listed(list(variables))}); save the samples"
        )
    large = [name for name in arrays if math.prod(variables[name].shape) > _MOST_SETTINGS]
    large = [name for name in large if not variables[name].is_alias]
    data = [name for name in large if not _TIME.fullmatch(name.rpartition(".")[2])]
    name = choose("variable", wanted, (data or large or arrays) if wanted is None else arrays)
    check_size(variables[name].shape)
    values = variables[name].load()

    time = rate = None
    for other, (shape, load, _) in variables.items():
        (parent, _, own), size = other.rpartition("."), math.prod(shape)
        if other == name or parent != name.rpartition(".")[0]:
            continue
        if _TIME.fullmatch(own) and size in values.shape and size > 1:
            time = (other, Cells(load().ravel()))
        elif _RATE.fullmatch(own) and size == 1 and 0 < load().real.item() < math.inf:
            rate = float(load().real.item())
    others = [other for other in arrays if other not in (name, time and time[0])]
    notes = () if wanted else tuple(left_out("variable", others))
    return Recording(values, kind, (name,), time, rate, notes=notes)
