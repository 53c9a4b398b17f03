"""Treat a path and an open file alike, as something that has a name and can be read."""

import io
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias

from astropy.io import fits

MOST_HELD_BYTES = 2 * 2**30

Writable: TypeAlias = str | os.PathLike[str] | IO[bytes]
Readable: TypeAlias = Writable | fits.HDUList


@dataclass(frozen=True)
class HeldFile:
    """The content of an open file, held in memory because it cannot be reopened by a path."""

    name: str
    content: bytes = field(repr=False)

    def __str__(self) -> str:
        return self.name

    def open(self, mode: str) -> IO[bytes]:
        return io.BytesIO(self.content)


File: TypeAlias = Path | HeldFile


def as_path(name: str | os.PathLike[str]) -> Path:
    """Return a name as a path, with a leading ``~`` expanded unless a file has that very name."""
    text = os.fsdecode(name)
    return Path(text if os.path.lexists(text) else os.path.expanduser(text))


def is_file(given: Any) -> bool:
    """Tell whether this is a path or an open file, as opposed to data.

    A ``read`` method is not enough to tell, since tables and images have one too.
    """
    return isinstance(given, str | os.PathLike | fits.HDUList | HeldFile) or _is_stream(given)


def as_file(given: Any, *, hold: bool = False) -> File:
    """Return a path or an open file as a `File`. An open file keeps its position and stays open.

    With `hold`, an open file is read into memory now even if it is on disk, in case it is deleted
    before it is needed.
    """
    if isinstance(given, HeldFile):
        return given
    if isinstance(given, str | bytes | os.PathLike):
        return as_path(os.fsdecode(given))
    if isinstance(given, fits.HDUList):
        return HeldFile(Path(given.filename() or "the HDUList").name, _written(given))
    if not _is_stream(given):
        raise TypeError(f"Give a path or an open file, not {type(given).__name__}.")
    name = getattr(given, "name", None)
    name = name if isinstance(name, str) and name else "the open file"
    # A file on disk need not be held in memory.
    with suppress(OSError, AttributeError):
        same = os.path.isfile(name) and os.path.samestat(os.fstat(given.fileno()), os.stat(name))
        if same and not hold:
            given.flush()
            return Path(name).absolute()
    return HeldFile(Path(name).name, _content(given, name))


def _written(given: fits.HDUList) -> bytes:
    # Compressing a tile again would round its pixels again.
    hdus = [
        fits.ImageHDU(hdu.data, hdu.header) if isinstance(hdu, fits.CompImageHDU) else hdu
        for hdu in given
    ]
    if not (hdus and isinstance(hdus[0], fits.PrimaryHDU)):
        hdus.insert(0, fits.PrimaryHDU())
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream, output_verify="ignore")
    return stream.getvalue()


def _is_stream(given: Any) -> bool:
    return hasattr(given, "read") and hasattr(given, "close")


def _content(stream: Any, name: str) -> bytes:
    start = stream.tell() if getattr(stream, "seekable", bool)() else None
    if start is not None:
        stream.seek(0)
    whole = io.BytesIO()
    while chunk := stream.read(2**22):
        whole.write(chunk.encode() if isinstance(chunk, str) else chunk)
        if whole.tell() > MOST_HELD_BYTES:
            raise ValueError(f"{name} holds over 2 GiB; save it, and give its path")
    if start is not None:
        stream.seek(start)
    return whole.getvalue()
