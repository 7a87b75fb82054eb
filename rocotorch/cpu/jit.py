"""How every kernel is compiled."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: Any = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def jit(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk if any cache folder is writable."""
    try:
        kernel = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))
    # Numba has no option to carry on when the disk is full.
    kernel._cache._guard_against_spurious_io_errors = lambda: contextlib.suppress(OSError)
    return cast(Function, kernel)


def helper(function: Function) -> Function:
    """For what only kernels may call. With no Python wrapper, it compiles sooner."""
    return cast(Function, numba.njit(**_OPTIONS | {"no_cpython_wrapper": True})(function))


class _Announcer(event.Listener):
    """Says once why the first solve is slow: under the command, or at an interactive prompt."""

    wanted: bool | None = None

    def on_start(self, started: Any) -> None:
        interactive = hasattr(sys, "ps1") or sys.flags.interactive or "ipykernel" in sys.modules
        ours = started.data["dispatcher"].py_func.__module__.startswith("rocotorch.")
        if ours and (interactive if self.wanted is None else self.wanted):
            self.wanted = False
            print("rocotorch is compiling its solver; this happens only once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)


def announce_compilation(wanted: bool) -> None:
    _ANNOUNCER.wanted = wanted
