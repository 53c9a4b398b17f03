"""The command line.

The scientific libraries are slow to import, so they are loaded only after the arguments have been
parsed. That keeps ``--help`` and usage errors quick.
"""

import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from .arguments import parse
from .remedies import in_flags

_SIGNALLED = 128  # By convention, the exit status after a signal is this plus the signal's number.


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        command = import_module(f"{__name__}.{options.command}")
        with warnings.catch_warnings(), _interrupted_by_sigterm():
            warnings.showwarning = partial(_show_warning, options)
            command.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, ValueError, MemoryError) as error:
        cause = " ".join(str(error).split()) or "there is not enough memory; crop the frame"
        print(f"blendextract: error: {in_flags(cause, options)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print("\nblendextract: interrupted", file=sys.stderr)
        return _SIGNALLED + (stop.args[0] if stop.args else signal.SIGINT)
    return 0


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that a job that a batch system stops still cleans up."""

    def interrupt(number: int, frame: object) -> None:
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _show_warning(options: Namespace, message: Any, *ignored: Any, **more: Any) -> None:
    print(f"warning: {in_flags(' '.join(str(message).split()), options)}", file=sys.stderr)
