"""Keep a night's many results on disk, so that memory does not grow with them."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Sequence
from typing import IO, Any

from .._results.file import from_bytes, to_bytes
from .._results.record import Record
from .._results.result import BlendResult


class Shelf:
    """Numbered pieces of one open file, which is closed when the shelf is garbage-collected."""

    def __init__(self, file: IO[bytes], places: dict[int, tuple[int, int]]) -> None:
        self._file, self._places, self._lock = file, places, threading.Lock()
        weakref.finalize(self, file.close)

    def __contains__(self, index: int) -> bool:
        return index in self._places

    def content(self, index: int) -> bytes:
        start, size = self._places[index]
        with self._lock:
            self._file.seek(start)
            return self._file.read(size)

    def load(self, index: int) -> Any:
        """Read the record from a piece that holds a result file."""
        return from_bytes(self.content(index))


class Spool(Shelf):
    """A writable shelf in an anonymous scratch file.

    Unpickling is safe here, because only this process has written to the file.
    """

    def __init__(self) -> None:
        super().__init__(tempfile.TemporaryFile(), {})  # noqa: SIM115

    def keep(self, index: int, item: Any) -> None:
        """Keep any object, or the bytes of a result file."""
        content = item if isinstance(item, bytes) else pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            self._places[index] = self._file.seek(0, 2), len(content)
            self._file.write(content)

    def load(self, index: int) -> Any:
        content = self.content(index)
        return from_bytes(content) if _is_fits(content) else pickle.loads(content)


class FrameResults(Sequence):
    """Each frame's `BlendResult`, or None for one that failed, read when it is asked for."""

    def __init__(self, shelf: Shelf, count: int) -> None:
        self._shelf, self._count = shelf, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(self._count)[index]]
        record = self.record(range(self._count)[index])
        return record and BlendResult(record)

    def __repr__(self) -> str:
        return f"<the results of {self._count} frames>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _respooled, ([self.file_content(index) for index in range(self._count)],)

    def has(self, index: int) -> bool:
        return index in self._shelf

    def record(self, index: int) -> Record | None:
        return self._shelf.load(index) if index in self._shelf else None

    def file_content(self, index: int) -> bytes | None:
        if index not in self._shelf:
            return None
        content = self._shelf.content(index)
        return content if _is_fits(content) else to_bytes(self._shelf.load(index))


def _is_fits(content: bytes) -> bool:
    return content.startswith(b"SIMPLE")


def _respooled(contents: list[bytes | None]) -> FrameResults:
    spool = Spool()
    for index, content in enumerate(contents):
        if content:
            spool.keep(index, content)
    return FrameResults(spool, len(contents))
