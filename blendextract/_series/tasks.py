"""The work that is done on one frame, in this process or on a worker."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import astropy.units as u
import numpy as np

from .._numerics.base.inputs import Role, Settings, Source
from .._numerics.base.robust import finite_median
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.sky.lines import line_width
from .._numerics.tracing.tracer import NoStarError
from .._operations.fitting import Fitted, fit_sources, with_sky
from .._operations.options import make_settings
from .._operations.unaided import fit_best_slit
from .._reading.frame import Frame
from .._results.file import to_bytes
from .._results.from_fit import make_record
from .._results.record import Record
from .._warnings import Notice
from .digest import Digest, digest_of
from .flexure import Lines, measure_flexure, registered
from .frame_fits import FirstFrame, Learnt, RoughFit, first_frame, fit_roughly, fit_with_priors
from .outliers import AMBIGUOUS
from .reading import FrameFile, Reading
from .times import Timing, timing_of

_IMAGES = ("model", "sky", "residual", "pixel_sigma")
_SHARPEST = 2.0  # columns: the FWHM assumed for a line if the sky shows none (the Nyquist limit)
_NO_STAR = Notice(
    "no star", "No star stands above the noise: cloud, or the stars have left the slit."
)


@dataclass(frozen=True)
class Plan:
    """The settings and the starting fit that the first usable frame fixes for the whole series."""

    reading: Reading
    sources: Sequence[Source]  # as given
    settings: Settings
    first: FirstFrame
    lines: Lines
    unit: u.UnitBase
    fitted_pixels: int
    notices: tuple[Notice, ...]

    @property
    def own_wavelengths(self) -> bool:
        """Whether each frame has a solution of its own, which is then trusted."""
        return self.reading.options.get("spectral_axis") is None and self.lines.axes.unit != u.pix

    @property
    def resolution(self) -> float:
        """The FWHM of a line, in columns."""
        width = np.nan if self.first.is_difference else line_width(self.lines.sky[0])
        return _SHARPEST if np.isnan(width) else width

    def check(self, frame: Frame) -> None:
        """Raise a ValueError if a frame's unit or wavelengths do not match the first frame's."""
        if frame.unit != self.unit:
            raise ValueError(f"It is in {frame.unit}, and the first frame in {self.unit}.")
        in_pixels, columns = self.lines.axes.unit == u.pix, self.lines.axes.shape[1]
        if in_pixels != (frame.wavelengths.unit == u.pix):
            raise ValueError(
                "Only one of it and the first frame has wavelengths; give spectral_axis."
            )
        if in_pixels and frame.shape[1] != columns:
            raise ValueError(
                f"It has {frame.shape[1]} columns and the first frame {columns}, with no "
                "wavelengths to match them by; crop them alike."
            )


@dataclass(frozen=True)
class Aligned:
    """The result of `align` for one frame: a rough fit, or the reason why there is none."""

    timing: Timing = field(default_factory=Timing)
    rough: RoughFit | None = None
    failure: Notice | None = None


@dataclass(frozen=True)
class Extracted:
    """The result of `extract`: the record or the bytes of its file, or the reason for failure."""

    kept: Record | bytes | None = None
    digest: Digest | None = None
    failure: Notice | None = None


@one_thread()
def make_plan(
    item: Frame | FrameFile, reading: Reading, sources: list[Source], options: Mapping[str, Any]
) -> Plan:
    """Fit one frame alone, as `deblend` would, and make the plan of the series from it."""
    frame = reading.frame(item)[0]
    settings = make_settings(options, frame.shape[1])
    fitted = _fit_alone(frame, sources, settings)
    frame, fit, star = fitted.frame, fitted.fit, fitted.star
    record, notices = make_record(frame, fit)
    if reading.options.get("spectral_axis") is not None:
        # The wavelengths are kept as they were read, so that they can be sent to other processes
        # whatever form they were given in.
        axis = frame.wavelengths if frame.wavelengths.is_2d else frame.wavelengths.along(0)
        reading = Reading(reading.options | {"spectral_axis": axis})
    first = first_frame(fit, Slit(replace(frame, sky=None)), star)
    size, lines = record.outcome.model.size, Lines.of(record)
    return Plan(reading, sources, settings, first, lines, frame.unit, size, tuple(notices))


def _fit_alone(frame: Frame, sources: Sequence[Source], settings: Settings) -> Fitted:
    if all(source.role is Role.TEMPLATE for source in sources):
        return fit_best_slit(frame, sources, settings)
    return fit_sources([frame], sources, settings)


@one_thread()
def align(item: Frame | FrameFile, plan: Plan) -> Aligned:
    """Read a frame, find its stars and fit it roughly. A bad frame is reported, not raised."""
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
    item: Frame | FrameFile,
    plan: Plan,
    rough: RoughFit,
    learnt: Learnt | None,
    keep_images: bool,
    as_file: bool,
) -> Extracted:
    """Read a frame again, and extract its spectra with the `learnt` priors.

    If `learnt` is None, the frame is the only one in the series, and is fitted as by `deblend`.
    """
    try:
        frame, notices = plan.reading.frame(item)
        if learnt is None:
            alone = _fit_alone(frame, plan.sources, plan.settings)
            frame, fit = alone.frame, alone.fit
        else:
            scene = plan.first.scene
            rows = [source.row + rough.shift for source in scene.sources]
            frame = with_sky(frame, [r for r in rows if 0 <= r < frame.shape[0]], scene.settings)
            fit = fit_with_priors(Slit(frame), plan.first, rough, learnt)
        record, found = make_record(frame, fit)
    except (OSError, ValueError) as error:
        return Extracted(failure=failure_of(error))
    if rough.ambiguous and learnt:
        text = (
            f"The stars match the first frame's at a shift of {rough.shift:.1f} pixels, but nearly "
            "as well at another. Check that the positions are those of the same stars."
        )
        notices.append(Notice(AMBIGUOUS, text))
    notices += found
    record = replace(_with_flexure(record, plan), warnings=tuple(n.text for n in notices))
    digest = digest_of(record, [notice.kind for notice in notices])
    kept = slice(None if keep_images else 0)
    images = {name: getattr(record.outcome, name)[kept].astype(np.float32) for name in _IMAGES}
    fitted = {i for each in fit.extractions for i in each.members}
    absent = [i for i in fit.model.scene.having(Role.NEIGHBOUR) if i not in fitted]
    # Templates that are sources too are in the outcome twice.
    twice = len(record.outcome.positions) - len(fit.model.sources)
    outcome = replace(record.outcome.without([i + twice for i in absent]), **images)
    record = replace(record, outcome=outcome)
    return Extracted(to_bytes(record) if as_file else record, digest)


def _with_flexure(record: Record, plan: Plan) -> Record:
    """Measure a frame's flexure and sky level, and add them to its record's meta.

    The record is also registered to the first frame's wavelengths, unless its own are trusted.
    """
    lines, reference = Lines.of(record), record.outcome.reference
    # In a difference, the sky's lines have cancelled.
    shifts, errors = measure_flexure(plan.lines, lines, use_sky=not plan.first.is_difference)
    found = {"flexure": shifts[reference], "sky": finite_median(lines.sky[reference])}
    meta = record.meta | {name: None if np.isnan(v) else float(v) for name, v in found.items()}
    return replace(
        record if plan.own_wavelengths else registered(record, shifts, errors), meta=meta
    )


def failure_of(error: Exception) -> Notice:
    """Turn an exception into a one-line notice.

    Any library may have raised it, so its kind is its message without numbers and paths. Frames
    that fail in the same way then share one warning.
    """
    text = " ".join(str(error).split())
    return Notice(re.sub(r"\S*[/\\]\S*|-?[\d.]*\d", "", text), text)
