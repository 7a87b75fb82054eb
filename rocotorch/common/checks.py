"""Checks on arguments. Each error names the cause and the cure."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

Size = int | Sequence[int]


def plain(value: Any) -> Any:
    """Convert arrays, tensors and NumPy scalars to lists and numbers. Leave all else as it is."""
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def choice(name: str, value: Any, allowed: Collection[str | None]) -> None:
    """Raise an error unless `value` is one of those `allowed`."""
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, allowed))}")


def flag(name: str, value: Any) -> None:
    """Raise an error unless `value` is true or false."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def number(name: str, value: Any, *, allow_zero: bool = False) -> None:
    """Raise an error unless `value` is a finite, positive number."""
    wanted = "zero or positive" if allow_zero else "positive"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a {wanted} number, got {value!r}")
    if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        raise ValueError(f"{name} must be {wanted} and finite, got {value!r}")


def count(name: str, value: Any, *, least: int = 1) -> None:
    """Raise an error unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")


def noise(value: Any) -> None:
    """Raise an error unless `value` is a standard deviation, zero or `"auto"`."""
    if not isinstance(value, str):
        number("noise", value, allow_zero=True)
    elif value != "auto":
        raise ValueError(f"noise must be a standard deviation, 0 or 'auto', got {value!r}")


def kernel_size(value: Any) -> tuple[int, ...]:
    """Return `value` as one tap count per axis."""
    sizes = plain(value)
    sizes = tuple(sizes) if isinstance(sizes, list) else (sizes,)
    if not 1 <= len(sizes) <= 3:
        raise ValueError(f"kernel_size needs 1, 2 or 3 entries, one per axis; got {value!r}")
    for size in sizes:
        count("kernel_size", size)
    return tuple(int(size) for size in sizes)


def kernel_fits(
    sizes: Sequence[int],
    shape: Sequence[int],
    any_size: bool = False,
    axis_name: str = "channel_axis",
) -> None:
    """Refuse a kernel with more axes than the data; or, unless `any_size`, with a longer one."""
    if len(shape) < len(sizes):
        raise ValueError(
            f"kernel_size {tuple(sizes)} has {len(sizes)} axes but the data has shape "
            f"{tuple(shape)}; give one kernel_size entry per axis to deconvolve"
        )
    space = tuple(shape[-len(sizes) :])
    if not any_size and any(taps > length for taps, length in zip(sizes, space, strict=True)):
        raise ValueError(
            f"kernel_size {tuple(sizes)} is larger than the signal, whose last axes are {space}; "
            f"use a smaller kernel, or move the signal's axes to the end (or set {axis_name})"
        )


def two_axes(sizes: Sequence[int]) -> None:
    """Raise an error unless the kernel has a height and a width."""
    if len(sizes) != 2:
        raise ValueError(
            f"a picture's kernel has two axes, but kernel_size is {tuple(sizes)}; for a square "
            f"window pass kernel_size={(sizes[0],) * 2}"
        )
