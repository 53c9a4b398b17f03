"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .names import as_path

_SCRATCH = ".blendextract-"


def check_writable(path: Path, overwrite: bool) -> None:
    """Raise an `OSError` that says why `path` cannot be written, if that is plain beforehand."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not an ordinary file; give another name")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path}: the folder {path.parent} cannot be written to")


@contextmanager
def atomic_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a scratch file, which takes the name `path` only once it is complete."""
    path = as_path(path)
    check_writable(path, overwrite)
    with naming_failures(path):
        target = path.resolve()
        scratch = target.with_name(f"{_SCRATCH}{uuid.uuid4().hex}.tmp")
        try:
            with scratch.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            taken = not overwrite and not _link(scratch, target) and target.exists()
            if not taken:
                os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    if taken:
        raise _exists(path)


@contextmanager
def naming_failures(name: object) -> Iterator[None]:
    """Add the file's name to any `OSError` from writing it, and keep the error's number.

    The system names no file when a disk is full, and otherwise it names only the scratch file.
    """
    try:
        yield
    except OSError as error:
        other_file = error.filename and _SCRATCH not in str(error.filename)
        cause = error.strerror if error.strerror and not other_file else error
        kind = type(error) if type(error).__module__ == "builtins" else OSError
        named = kind(f"Cannot write {name}: {cause}")
        named.errno = error.errno
        raise named from error


def _link(scratch: Path, target: Path) -> bool:
    """Claim the name in one step, so that of two writers only one succeeds."""
    try:
        os.link(scratch, target)
    except OSError:  # The name is taken, or the file system has no links.
        return False
    return True


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; give overwrite=True (--overwrite) to replace it")
