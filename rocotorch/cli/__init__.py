"""The `rocotorch` command.

`parser` reads the words without loading PyTorch. Each subcommand's module is imported only then:
`demo`; `run`, which puts a file's `axes` in order and writes its `outputs`; `evaluate`; `finetune`;
or `rocotorch.train`.
"""

import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

from rocotorch.common.choices import INTERRUPTED, TERMINATED

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, OverflowError)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which then stops the work and removes its drafts as Ctrl-C does."""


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
        command = _imported(f"rocotorch.cli.{arguments.command}")
        if arguments.command == "finetune":  # Lightning ends a run between two steps
            return int(command.main(arguments))
        with _handling(signal.SIGTERM, _terminate):
            return int(command.main(arguments))
    except USER_ERRORS as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print("interrupted", file=sys.stderr)
        return TERMINATED if isinstance(stop, _Terminated) else INTERRUPTED


def _terminate(*_: object) -> None:
    raise _Terminated


def _imported(name: str) -> ModuleType:
    """Here Ctrl-C ends the process at once, as PyTorch's import would garble it or abort."""

    def leave(*_: object) -> None:
        os.write(2, b"interrupted\n")
        os._exit(INTERRUPTED)

    with _handling(signal.SIGINT, leave):
        return importlib.import_module(name)


@contextmanager
def _handling(number: int, handler: Callable[..., None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # only it may set a handler
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)
