"""How every kernel is compiled. Only Numba's public interface is used."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_NUMBA_OPTIONS: Any = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_CONFIG: Any = numba.config  # its settings are made at import, so a type checker cannot see them
_CACHE_BYTES = 2**23  # twice what the compiled kernels take


def jit(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk if there is room."""
    folder, theirs = cache_folder(), _CONFIG.CACHE_DIR
    if folder is None:
        return cast(Function, numba.njit(**_NUMBA_OPTIONS)(function))
    # Numba reads this setting as it decorates, so other people's functions never see our value.
    _CONFIG.CACHE_DIR = str(folder)
    try:
        return cast(Function, numba.njit(cache=True, **_NUMBA_OPTIONS)(function))
    finally:
        _CONFIG.CACHE_DIR = theirs


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Without a Python wrapper it compiles sooner."""
    return cast(Function, numba.njit(**_NUMBA_OPTIONS | {"no_cpython_wrapper": True})(function))


def inlined(function: Function) -> Function:
    """Compile a helper into its one caller, so that its own helpers are compiled only once."""
    return cast(Function, numba.njit(inline="always", **_NUMBA_OPTIONS)(function))


@cache
def cache_folder() -> Path | None:
    """The folder for compiled kernels, outside the package; None if it cannot be written.

    Files that Numba left inside the package would outlive an uninstall. The folder is named by the
    kernels' source, because Numba does not notice an edit to a helper in another file.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    root = _CONFIG.CACHE_DIR or platformdirs.user_cache_dir("rocotorch")
    folder = Path(root, f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:  # Numba raises on a full disk
            probe.write(b"1" if is_compiled(folder) else os.urandom(_CACHE_BYTES))
        return folder
    return None


def is_compiled(folder: Path | None, module: str = "*") -> bool:
    """Whether an earlier process has left compiled kernels of this `module` in the folder."""
    return folder is not None and any(folder.rglob(f"{module}.*.nbi"))


@cache
def announce_compilation(what: str = "its solver", module: str = "fused") -> None:
    """Say once why the first call will be slow, if this `module` has yet to be compiled."""
    if not (is_compiled(cache_folder(), module) or _CONFIG.DISABLE_JIT):
        print(f"rocotorch is compiling {what}; this happens only once.", file=sys.stderr)
