"""Save finished frames in a folder, so that an interrupted series can resume where it stopped.

A file's name contains a hash of all its inputs, so that work done with other frames or options is
never reused by mistake.
"""

import hashlib
import io
import json
import os
import re
import zipfile
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import NDData, NDUncertainty
from astropy.table import Table
from specreduce.tilt_solution import TiltSolution
from specreduce.wavesol1d import WavelengthSolution1D

from .._files.atomic import atomic_file
from .._files.names import HeldFile, as_path
from .._numerics.fit.blocks import BLOCKS
from .._numerics.tracing.slit_ends import SlitEnds
from .._numerics.tracing.windows import Window
from .._reading.frame import Frame
from .._results.file import from_bytes
from .._version import __version__
from .._wavelengths.solution import Wavelengths
from .digest import digest_of
from .frame_fits import RoughFit
from .pooling import Quadratic
from .reading import FrameFile
from .tasks import Aligned, Extracted
from .times import Timing

# An earlier release may have left files of the kind "look", and frames as FITS.
_OURS = re.compile(
    r"(aligned|frame|look)-[0-9a-f]{24}\.(npz|fits)|\.blendextract-[0-9a-f]{32}\.tmp"
)
# The files depend on the order of the parameters, so the list of blocks is part of the hash.
_LAYOUT = [block.__name__ for block in BLOCKS]
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)


def fingerprint(*parts: Any) -> str:
    """Hash some inputs, together with the package's version and its list of blocks."""
    return hashlib.sha256(
        json.dumps([__version__, _LAYOUT, *map(_plain, parts)]).encode()
    ).hexdigest()[:24]


def _plain(part: Any) -> Any:
    """Reduce an input to values that JSON can hold, for the hash.

    A file is represented by its name, size and modification time, and anything else by its values.
    Pickles cannot be used, because those of equal objects differ from one process to the next.
    """
    if isinstance(part, dict):
        return {key: _plain(value) for key, value in part.items()}
    if isinstance(part, FrameFile):
        return [_plain(part.file), _plain(part.spectral_axis)]
    if isinstance(part, WavelengthSolution1D):
        return _plain(part.pix_to_wav(np.arange(*part.bounds_pix)) << part.unit)
    if isinstance(part, Table):
        return {name: _plain(part[name]) for name in part.colnames}
    if isinstance(part, TiltSolution):
        return _plain(part.c2d.parameters)
    if isinstance(part, tuple) and isinstance(part[0], TiltSolution):
        return [*map(_plain, part)]
    if isinstance(part, Path):
        status = part.stat() if part.exists() else None
        return [str(part), status and (status.st_size, status.st_mtime_ns)]
    if isinstance(part, HeldFile):
        return hashlib.sha256(part.content).hexdigest()
    if isinstance(part, Frame):
        cutout = part.cut(0, part.shape[0])
        pixels = [cutout.data, cutout.variance, cutout.good, part.wavelengths]
        return [*map(_plain, pixels), str(part.unit), repr(part.header)]
    if isinstance(part, Wavelengths):
        rows = part.shape[0] if part.is_2d else 1
        return [_plain(part.grid(0, rows)), str(part.unit), _plain(part.row)]
    if isinstance(part, NDData):
        return [*map(_plain, (part.data, part.uncertainty, part.mask)), str(part.unit)]
    if isinstance(part, NDUncertainty):
        return [_plain(part.array), type(part).__name__, str(part.unit)]
    if isinstance(part, np.ndarray | list | tuple):
        arrays = part, getattr(part, "mask", False)
        content = b"".join(np.ascontiguousarray(each).tobytes() for each in arrays)
        return [hashlib.sha256(content).hexdigest(), str(getattr(part, "unit", ""))]
    return repr(part)


class Checkpoint:
    """A folder of finished rough fits and extractions.

    Failures are not saved, so that a frame whose file has been repaired is tried again.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = as_path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def save_aligned(self, key: str, aligned: Aligned) -> None:
        if rough := aligned.rough:
            facts = {
                "timing": asdict(aligned.timing),
                "shift": float(rough.shift),
                "ambiguous": rough.ambiguous,
                "fwhm": float(rough.fwhm),
                "throws": rough.throws,
                "strips": [astuple(window) for window in rough.windows],
            }
            with atomic_file(self.folder / f"aligned-{key}.npz", overwrite=True) as file:
                np.savez(file, facts=json.dumps(facts), path=rough.path, **asdict(rough.chi2))

    def load_aligned(self, key: str) -> Aligned | None:
        try:
            with self._open(f"aligned-{key}.npz") as saved:
                facts = json.loads(str(saved["facts"]))
                path, chi2 = saved["path"], Quadratic(saved["curvature"], saved["pull"])
                strips, throws = facts["strips"], tuple(facts["throws"])
        except _UNREADABLE:
            return None
        windows = tuple(
            Window(frame, low, high, SlitEnds(height, tuple(lower), tuple(upper)), nodded)
            for frame, low, high, (height, lower, upper), nodded in strips
        )
        rough = RoughFit(
            facts["shift"], facts["ambiguous"], facts["fwhm"], path, windows, chi2, throws
        )
        timing: Any = {k: tuple(v) if type(v) is list else v for k, v in facts["timing"].items()}
        return Aligned(Timing(**timing), rough)

    def save_frame(self, key: str, done: Extracted) -> None:
        if isinstance(done.kept, bytes) and done.digest:
            kinds = json.dumps([notice.kind for notice in done.digest.notices])
            with atomic_file(self.folder / f"frame-{key}.npz", overwrite=True) as file:
                np.savez(file, result=np.frombuffer(done.kept, np.uint8), kinds=kinds)

    def load_frame(self, key: str) -> Extracted | None:
        try:
            with self._open(f"frame-{key}.npz") as saved:
                content, kinds = saved["result"].tobytes(), json.loads(str(saved["kinds"]))
            return Extracted(content, digest_of(from_bytes(content), kinds))
        except _UNREADABLE:
            return None

    def _open(self, name: str) -> Any:
        return np.load(io.BytesIO((self.folder / name).read_bytes()))

    def remove(self) -> None:
        """Delete our own files, and the folder if that leaves it empty."""
        for path in self.folder.iterdir():
            if _OURS.fullmatch(path.name):
                path.unlink()
        if not any(self.folder.iterdir()):
            self.folder.rmdir()
