"""The work on one frame. Each task is a function of its arguments alone, to run anywhere."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from .._files.names import File, as_file, is_file
from .._numerics.base.inputs import Role, Settings, Source
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.fit.layout import Key
from .._numerics.fit.priors import LearntPrior
from .._numerics.tracing.first_trace import NoStarError
from .._operations.fitting import fit_sources, with_sky
from .._operations.images import read_image
from .._reading.frame import Frame
from .._reading.read_frame import load_frame
from .._results.file import to_bytes
from .._results.from_fit import make_record
from .._results.record import Record
from .._warnings import Notice
from .combining import Digest, digest_of
from .frame_fits import FirstFrame, RoughFit, first_frame, fit_roughly, fit_with_priors
from .times import Timing, timing_of

_FILE_OPTIONS = ("hdu", "bias", "saturation", "gain", "read_noise", "disp_axis")
_IMAGE_OPTIONS = ("spectral_axis", "spectral_axis_row", "variance", "mask_treatment")
READING_OPTIONS = _FILE_OPTIONS + _IMAGE_OPTIONS
_IMAGES = ("model", "sky", "residual", "pixel_sigma")
_NO_STAR = Notice(
    "no star", "No star stands above the noise: cloud, or the stars have left the slit."
)


def located(given: Any) -> File:
    """A file that a worker can open, whatever its working folder."""
    file = as_file(given, hold=True)
    return file.absolute() if isinstance(file, Path) else file


@dataclass(frozen=True)
class Reading:
    """How to read every frame."""

    options: dict[str, Any]

    def frame(self, item: Frame | File) -> tuple[Frame, list[Notice]]:
        """The frame, and any warnings about its file."""
        if isinstance(item, Frame):
            return item, []
        ccd, notices = load_frame(item, **self._only(_FILE_OPTIONS))
        return read_image(ccd, **self._only(_IMAGE_OPTIONS)), notices

    def prepare(self, given: Any) -> Frame | File:
        if is_file(given):
            return located(given)
        if unused := self._only(_FILE_OPTIONS[:3]):
            raise TypeError(
                f"{next(iter(unused))}= is for files, but a frame is an image in memory."
            )
        return read_image(given, **self._only(_FILE_OPTIONS[3:] + _IMAGE_OPTIONS))

    def _only(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: self.options[name] for name in names if self.options.get(name) is not None}


@dataclass(frozen=True)
class Plan:
    """What the first usable frame settles for all."""

    reading: Reading
    first: FirstFrame
    unit: u.UnitBase
    axis_unit: u.UnitBase
    columns: int
    fitted_pixels: int
    notices: tuple[Notice, ...]

    def check(self, frame: Frame) -> None:
        if frame.unit != self.unit:
            raise ValueError(f"It is in {frame.unit}, and the first frame in {self.unit}.")
        in_pixels = self.axis_unit == u.pix
        if in_pixels != (frame.wavelengths.unit == u.pix):
            raise ValueError(
                "Only one of it and the first frame has wavelengths; give spectral_axis."
            )
        if in_pixels and frame.shape[1] != self.columns:
            raise ValueError(
                f"It has {frame.shape[1]} columns and the first frame {self.columns}, with no "
                "wavelengths to match them by; crop them alike."
            )


@dataclass(frozen=True)
class Aligned:
    """The first pass's report on a frame: a rough fit, or why there is none."""

    timing: Timing = field(default_factory=Timing)
    rough: RoughFit | None = None
    failure: Notice | None = None


@dataclass(frozen=True)
class Extracted:
    """The second pass's: the record, or the bytes of its file, or why there is neither."""

    kept: Record | bytes | None = None
    digest: Digest | None = None
    failure: Notice | None = None


@one_thread()
def make_plan(
    item: Frame | File, reading: Reading, sources: list[Source], settings: Settings
) -> Plan:
    find = all(source.role is Role.TEMPLATE for source in sources)
    frame, fit, star = fit_sources([reading.frame(item)[0]], sources, settings, find=find)
    record, notices = make_record(frame, fit)
    if reading.options.get("spectral_axis") is not None:
        # Read once, the wavelengths also travel to other processes whatever form they came in.
        axis = frame.wavelengths if frame.wavelengths.is_2d else frame.wavelengths.along(0)
        reading = Reading(reading.options | {"spectral_axis": axis})
    first = first_frame(fit, Slit(frame), star)
    size = record.outcome.model.size
    return Plan(reading, first, frame.unit, record.axes.unit, frame.shape[1], size, tuple(notices))


@one_thread()
def align(item: Frame | File, plan: Plan) -> Aligned:
    timing = Timing()
    try:
        frame, _ = plan.reading.frame(item)
        timing = timing_of(frame.header)
        plan.check(frame)
        whole = Slit(replace(frame, sky=None), np.linspace(0, frame.shape[0], 9).tolist())
        return Aligned(timing, fit_roughly(whole, plan.first))
    except NoStarError:
        return Aligned(timing, failure=_NO_STAR)
    except (OSError, ValueError) as error:
        return Aligned(timing, failure=failure_of(error))


@one_thread()
def extract(
    item: Frame | File,
    plan: Plan,
    rough: RoughFit,
    learnt: dict[Key, LearntPrior],
    keep_images: bool,
    as_file: bool,
) -> Extracted:
    try:
        frame, notices = plan.reading.frame(item)
        rows = [source.row + rough.shift for source in plan.first.scene.sources]
        frame = with_sky(
            frame, [r for r in rows if 0 <= r < frame.shape[0]], plan.first.scene.settings
        )
        record, found = make_record(frame, fit_with_priors(Slit(frame), plan.first, rough, learnt))
    except (OSError, ValueError) as error:
        return Extracted(failure=failure_of(error))
    if rough.ambiguous:
        text = (
            f"The stars match the first frame's at a shift of {rough.shift:.1f} pixels, but nearly "
            "as well at another. Check that the positions are those of the same stars."
        )
        notices.append(Notice("ambiguous shift", text))
    notices += found
    record = replace(record, warnings=tuple(notice.text for notice in notices))
    digest = digest_of(record, [notice.kind for notice in notices])
    kept = slice(None if keep_images else 0)
    images = {name: getattr(record.outcome, name)[kept].astype(np.float32) for name in _IMAGES}
    record = replace(record, outcome=replace(record.outcome, **images))
    return Extracted(to_bytes(record) if as_file else record, digest)


def failure_of(error: Exception) -> Notice:
    """An error on one line. Any library may raise it, so its words less figures are its kind."""
    text = " ".join(str(error).split())
    return Notice(re.sub(r"\S*[/\\]\S*|-?[\d.]*\d", "", text), text)
