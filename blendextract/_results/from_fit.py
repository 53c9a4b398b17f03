"""Make the record of a finished fit."""

from dataclasses import replace
from typing import Any

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Extent, Role, Settings
from .._numerics.fit.scene import Scene
from .._numerics.fit.solution import FrameFit
from .._numerics.report.checks import check_fit
from .._numerics.report.summarise import summarise
from .._reading.frame import Frame
from .._version import __version__
from .._warnings import Notice
from .messages import notice_of
from .record import Record
from .wavelengths import source_wavelengths


def make_record(frame: Frame, fit: FrameFit) -> tuple[Record, list[Notice]]:
    """Return the record of a fit, and its warnings as notices that a series can merge by kind."""
    outcome = summarise(fit)
    notices = [notice_of(finding) for finding in check_fit(fit, outcome)]
    notices += [Notice(note, note) for note in fit.notes]
    outcome = outcome.with_listed(fit.model.scene.returned)
    if frame.sky is not None:
        outcome = replace(outcome, sky=outcome.sky + frame.sky.sky[outcome.rows])
    axes, of_wavelengths = source_wavelengths(frame, outcome)
    notices += of_wavelengths
    given = fit.model.sources
    meta = {
        "version": __version__,
        "sources": [
            {"position": s.row, "fixed": s.fixed, "extent": s.extent and _described(s.extent)}
            for s in (given[i] for i in fit.model.scene.returned)
        ],
        "templates": [s.row for s in given if s.role is Role.TEMPLATE],
        "separations": [
            [i, each.other, abs(each.distance), each.error]
            for i, source in enumerate(given)
            for each in source.separations
            if i < each.other
        ],
        "options": _options(fit.model.settings),
        "noise": frame.variance.origin,
        "wavelengths": frame.wavelengths.origin,
        "text": frame.text,
    }
    record = Record(
        outcome=outcome,
        axes=axes,
        unit=frame.unit,
        uncertainty_class=frame.uncertainty_class,
        disp_axis=frame.disp_axis,
        header=frame.header,
        meta=meta,
        warnings=tuple(notice.text for notice in notices),
        given=_given_values(fit.model.scene),
    )
    return record, notices


def _described(extent: Extent) -> dict[str, Any]:
    image = {"seeing": extent.cut.seeing} if extent.cut else {}
    return {"size": extent.size, "index": extent.index} | image


def _options(settings: Settings) -> dict[str, Any]:
    options = {k: v for k, v in vars(settings).items() if k != "given_profile"}
    return options | ({"profile": "given"} if settings.given_profile else {})


def _given_values(scene: Scene) -> dict[str, Floats]:
    """Return the samples of the user's profile and shape functions, keyed by their stored names."""
    values = {}
    if profile := scene.settings.given_profile:
        values = {"profile_fwhm": profile.fwhm, "profile_heights": profile.heights}
    for number, i in enumerate(scene.returned):
        if (extent := scene.sources[i].extent) and extent.cut:
            values[f"shape_{number}"] = extent.cut.light
    return values
