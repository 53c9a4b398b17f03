"""The command line. The science stack is imported only once the arguments are known good."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .arguments import parse

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        command = import_module(f"{__name__}.{options.command}")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, ValueError, MemoryError) as error:
        cause = " ".join(str(error).split()) or "there is not enough memory; crop the frame"
        print(f"blendextract: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nblendextract: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _show_warning(message: Any, *ignored: Any, **more: Any) -> None:
    print(f"warning: {' '.join(str(message).split())}", file=sys.stderr)
