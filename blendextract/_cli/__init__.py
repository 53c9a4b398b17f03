"""The command line. The science stack is imported only once the arguments are known good."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

from .arguments import parse
from .remedies import in_flags

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        command = import_module(f"{__name__}.{options.command}")
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, options)
            command.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, ValueError, MemoryError) as error:
        cause = " ".join(str(error).split()) or "there is not enough memory; crop the frame"
        print(f"blendextract: error: {in_flags(cause, options)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nblendextract: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _show_warning(options: Namespace, message: Any, *ignored: Any, **more: Any) -> None:
    print(f"warning: {in_flags(' '.join(str(message).split()), options)}", file=sys.stderr)
