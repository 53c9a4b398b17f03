"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .names import as_path


def check_writable(path: Path, overwrite: bool) -> None:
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
    target = path.resolve()
    scratch = target.with_name(f".blendextract-{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite and not _link(scratch, target) and target.exists():
            raise _exists(path)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _link(scratch: Path, target: Path) -> bool:
    """Claim the name in one step, so that of two writers only one succeeds."""
    try:
        os.link(scratch, target)
    except OSError:  # the name is taken, or the file system has no links
        return False
    return True


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists; give overwrite=True (--overwrite) to replace it")
