"""The `rocotorch` command.

`parser` reads the words without loading PyTorch. Each subcommand's module is imported only then:
`demo`; `run`, which puts a file's `axes` in order and writes its `outputs`; or `rocotorch.train`.
"""

import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Sequence
from types import ModuleType

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, OverflowError)
_INTERRUPTED = 130  # the shell's code for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a heading's characters
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words[:1] == ["train"] and words[1:2] not in ([], ["-h"], ["--help"]):
            _imported("rocotorch.train.command").main(words[1:])
            return 0
        arguments = _imported("rocotorch.cli.parser").parser().parse_args(words)
        return int(_imported(f"rocotorch.cli.{arguments.command}").main(arguments))
    except USER_ERRORS as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED


def _imported(name: str) -> ModuleType:
    """Here Ctrl-C ends the process at once, as PyTorch's import would garble it or abort."""
    if threading.current_thread() is not threading.main_thread():
        return importlib.import_module(name)

    def leave(*_: object) -> None:
        os.write(2, b"interrupted\n")
        os._exit(_INTERRUPTED)

    previous = signal.signal(signal.SIGINT, leave)
    try:
        return importlib.import_module(name)
    finally:
        signal.signal(signal.SIGINT, previous)
