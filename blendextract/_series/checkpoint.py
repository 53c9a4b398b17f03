"""Finished frames in a folder, so that an interrupted series goes on where it stopped.

A file's name holds a hash of all that went into it, so stale work is never taken for current.
"""

import hashlib
import io
import json
import os
import pickle
import re
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._numerics.tracing.windows import Window
from .._reading.frame import Frame
from .._results.atomic import atomic_file
from .._results.file import from_bytes
from .combining import digest_of
from .frame_fits import RoughFit
from .pooling import Quadratic
from .tasks import Done, Seen
from .times import Timing

_OURS = re.compile(r"(look|frame)-[0-9a-f]{24}\.(npz|fits)|\.blendextract-[0-9a-f]{32}\.tmp")


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps([__version__, *map(_plain, parts)]).encode()).hexdigest()[:24]


def _plain(part: Any) -> Any:
    """A file by its name, size and time; an image by its pixels; the rest as it prints."""
    if isinstance(part, dict):
        # A bias or the wavelengths may be named by a string.
        return {
            key: _plain(
                Path(value)
                if key in ("bias", "spectral_axis") and isinstance(value, str)
                else value
            )
            for key, value in part.items()
        }
    if isinstance(part, os.PathLike):
        path = Path(part).expanduser().absolute()
        return [
            str(path),
            *((path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else ()),
        ]
    if isinstance(part, Frame):
        cutout = part.cut(0, part.shape[0])
        pixels = [cutout.data, cutout.variance, cutout.good, part.wavelengths.along(0).value]
        return [*map(_plain, pixels), str(part.unit), repr(part.header)]
    if isinstance(part, np.ndarray):
        content = np.ascontiguousarray(part).tobytes()
        return [hashlib.sha256(content).hexdigest(), str(getattr(part, "unit", ""))]
    if part is None or isinstance(part, str | int | float):
        return repr(part)
    return hashlib.sha256(pickle.dumps(part)).hexdigest()


class Checkpoint:
    """Failures are not kept, so that a mended file gets another try."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        self.folder.mkdir(parents=True, exist_ok=True)

    def save_look(self, key: str, seen: Seen) -> None:
        if look := seen.look:
            facts = {
                "timing": asdict(seen.timing),
                "shift": float(look.shift),
                "ambiguous": look.ambiguous,
                "windows": [
                    [w.frame, float(w.low), float(w.high), *map(int, w.lit)] for w in look.windows
                ],
            }
            with atomic_file(self.folder / f"look-{key}.npz", overwrite=True) as file:
                np.savez(file, facts=json.dumps(facts), path=look.path, **asdict(look.chi2))

    def load_look(self, key: str) -> Seen | None:
        try:
            with np.load(io.BytesIO((self.folder / f"look-{key}.npz").read_bytes())) as saved:
                facts = json.loads(str(saved["facts"]))
                path, chi2 = saved["path"], Quadratic(saved["curvature"], saved["pull"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        windows = tuple(Window(f, low, high, (a, b)) for f, low, high, a, b in facts["windows"])
        look = RoughFit(facts["shift"], facts["ambiguous"], path, windows, chi2)
        return Seen(Timing(**facts["timing"]), look)

    def save_frame(self, key: str, done: Done) -> None:
        if isinstance(done.kept, bytes):
            with atomic_file(self.folder / f"frame-{key}.fits", overwrite=True) as file:
                file.write(done.kept)

    def load_frame(self, key: str) -> Done | None:
        try:
            content = (self.folder / f"frame-{key}.fits").read_bytes()
            return Done(content, digest_of(from_bytes(content)))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def remove(self) -> None:
        """Delete our own files, and the folder if that leaves it empty."""
        for path in self.folder.iterdir():
            if _OURS.fullmatch(path.name):
                path.unlink()
        if not any(self.folder.iterdir()):
            self.folder.rmdir()
