"""How every kernel is compiled."""

import contextlib
import gc
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, event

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
    """For what only kernels may call. It compiles sooner, having no wrapper and no optimising."""
    own = {"no_cpython_wrapper": True, "pipeline_class": _Unoptimised}
    return cast(Function, numba.njit(**_OPTIONS | own)(function))


def inlined(function: Function) -> Function:
    """For a helper with one caller and helpers of its own, which would each be compiled again."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


class _Unoptimised(compiler.Compiler):
    """A kernel optimises the helpers that it links in, so doing that beforehand is wasted."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
        state.library._optimize_final_module = lambda: None  # Numba has no option for it
        return super().define_pipelines()


class _Listener(event.Listener):
    """Says once why the first solve is slow: under the command, or at an interactive prompt.

    It also pauses the garbage collector, whose sweeps over PyTorch take an eighth of the wait.
    """

    announce: bool | None = None
    paused_for: Any = None

    def on_start(self, started: Any) -> None:
        if not started.data["dispatcher"].py_func.__module__.startswith("rocotorch."):
            return
        if gc.isenabled():
            self.paused_for = started.data["dispatcher"]
            gc.disable()
        interactive = hasattr(sys, "ps1") or sys.flags.interactive or "ipykernel" in sys.modules
        if interactive if self.announce is None else self.announce:
            self.announce = False
            print("rocotorch is compiling its solver; this happens only once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


_LISTENER = _Listener()
event.register("numba:compile", _LISTENER)


def announce_compilation(wanted: bool) -> None:
    _LISTENER.announce = wanted
