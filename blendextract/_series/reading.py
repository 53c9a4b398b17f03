"""Read the frames of a series, in this process or on a worker."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
from specutils import Spectrum

from .._files.names import File, as_file, is_file
from .._operations.images import read_image
from .._reading.frame import Frame
from .._reading.read_frame import FILE_OPTIONS, load_frame
from .._warnings import Notice

_IMAGE_OPTIONS = ("spectral_axis", "spectral_axis_row", "variance", "mask_treatment")
READING_OPTIONS = FILE_OPTIONS + _IMAGE_OPTIONS


@dataclass(frozen=True)
class FrameFile:
    """A frame that is yet to be read, and any wavelengths that were given for it alone."""

    file: File
    spectral_axis: Any = None


@dataclass(frozen=True)
class Reading:
    """The options with which every frame is read."""

    options: dict[str, Any]

    def frame(self, item: Frame | FrameFile) -> tuple[Frame, list[Notice]]:
        """The frame, and any warnings about its file."""
        if isinstance(item, Frame):
            return item, []
        ccd, notices = load_frame(item.file, **self._only(FILE_OPTIONS))
        return read_image(ccd, **self._only(_IMAGE_OPTIONS, item.spectral_axis)), notices

    def prepare(self, given: Any, spectral_axis: Any = None) -> Frame | FrameFile:
        """Convert an image in memory to a frame now, but only note a file, to be read later."""
        if is_file(given):
            return FrameFile(located(given), spectral_axis)
        if unused := self._only(FILE_OPTIONS[:3]):
            raise TypeError(
                f"{next(iter(unused))}= is for files, but a frame is an image in memory."
            )
        return read_image(given, **self._only(FILE_OPTIONS[3:] + _IMAGE_OPTIONS, spectral_axis))

    def _only(self, names: tuple[str, ...], spectral_axis: Any = None) -> dict[str, Any]:
        chosen = {name: self.options[name] for name in names if self.options.get(name) is not None}
        return chosen if spectral_axis is None else chosen | {"spectral_axis": spectral_axis}


def located(given: Any) -> File:
    """Return a file in a form that a worker can open, whatever its working directory."""
    file = as_file(given, hold=True)
    return file.absolute() if isinstance(file, Path) else file


def portable(given: Any) -> Any:
    """A bias or a wavelength solution, in a form that can travel to another process."""
    if isinstance(given, Spectrum) and given.flux.ndim == 1 and given.spectral_axis.unit != u.pix:
        return given.spectral_axis.quantity
    return located(given) if is_file(given) else given
