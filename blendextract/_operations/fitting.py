"""Fit the sources in a checked frame, and make the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._finding.candidates import Candidates
from .._finding.roles import Wanted
from .._finding.search import Request, select_and_fit
from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Role, Settings, Source
from .._numerics.base.polynomials import AT_MIDDLE
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.fit.profiles import Profiles
from .._numerics.fit.solution import FrameFit
from .._numerics.sky.image import fit_sky_image
from .._numerics.tracing.tracer import FirstTrace, NoStarError, trace_star
from .._reading.frame import Frame
from .._results.from_fit import make_record
from .._results.result import BlendResult
from .._warnings import warn
from .sources import check_sources

_LEAST_SLIT = 2.0  # FWHM; on a shorter slit a source cannot be told from the sky


@dataclass(frozen=True)
class Fitted:
    """The fit of one slit."""

    frame: Frame  # with any sky that was subtracted from it
    fit: FrameFit
    star: FirstTrace  # the first trace of the reference star
    wanted: Wanted

    @one_thread()
    def result(self) -> BlendResult:
        return BlendResult(make_record(self.frame, self.fit)[0])


def run(
    frames: Sequence[Frame],
    sources: Sequence[Source],
    settings: Settings,
    guide: Floats | None = None,
) -> BlendResult:
    """Fit the `sources` as `fit_sources` does, raise the fit's warnings, and return the result."""
    return with_warnings(fit_sources(frames, sources, settings, guide).result())


def with_warnings(result: BlendResult) -> BlendResult:
    """Raise the warnings of a `result`, and return it."""
    for message in result.warnings:
        warn(message)
    return result


@one_thread()
def fit_sources(
    frames: Sequence[Frame],
    sources: Sequence[Source],
    settings: Settings,
    guide: Floats | None = None,
) -> Fitted:
    """Fit the `sources`, of which those to extract must come before the templates.

    The spectra are extracted from the first of the `frames`, and a second one may hold the template
    stars. `guide` is the polynomial of a trace that the user gave.
    """
    check_sources(sources, frames[0].shape[0])
    rows = [source.row for source in sources]
    frames = [with_sky(frame, rows, settings) for frame in frames]
    slits = [Slit(frame, rows) for frame in frames]
    sources, star = traced(slits, sources, guide)
    fit, wanted = select_and_fit(Request(slits, sources, star, settings, guide))
    profiles, height = Profiles(fit.model, AT_MIDDLE), frames[0].shape[0]
    fwhm = profiles.full_width(fit.model.scene.reference)[0]
    if settings.fit_sky and fwhm > height / _LEAST_SLIT:
        raise ValueError(
            f"The source came out {fwhm:.1f} pixels wide on a slit of {height}, so it cannot be "
            "told from the sky. Keep more rows, or subtract the sky and give sky='none'."
        )
    return Fitted(frames[0], fit, star, wanted)


def fit_candidates(
    frame: Frame, slit: Slit, seen: Candidates, templates: Sequence[Source], settings: Settings
) -> Fitted:
    """Choose the sources among the candidates of one slit, and fit them.

    The `slit` holds the pixels of the `frame`, with their sky.
    """
    given, frame = frame, replace(frame, sky=None)

    def without_sky(rows: Sequence[float]) -> list[Slit]:
        nonlocal frame
        frame = with_sky(given, rows, settings)
        return [Slit(frame, rows)]

    later = None if settings.fit_sky else without_sky
    fit, wanted = select_and_fit(
        Request([slit], templates, seen.guide, settings, None, seen, later)
    )
    row = fit.model.sources[wanted.reference].row
    star = replace(seen.guide, row=row, fwhm=fit.model.scene.fwhm)
    return Fitted(frame, fit, star, wanted)


def with_sky(frame: Frame, rows: Sequence[float], settings: Settings) -> Frame:
    """Return the frame with the sky that the fit should subtract, or with none.

    A sky is subtracted only if the `settings` say that it is not to be fitted with the sources. If
    the frame has none yet, it is measured beside the sources' `rows`.
    """
    if settings.fit_sky:
        return replace(frame, sky=None)
    if settings.sky == "none" or frame.sky is not None:
        return frame
    return replace(
        frame, sky=fit_sky_image(Slit(frame, rows), rows, None, settings, whole_slit=False)
    )


def traced(
    frames: Sequence[Slit], sources: Sequence[Source], guide: Floats | None = None
) -> tuple[list[Source], FirstTrace]:
    """Trace every template, and choose the reference star, whose trace the others follow.

    That is the template with the highest signal-to-noise ratio, or one of the sources if there is
    no template. Return the sources, with the templates at their measured rows, and the reference
    star's trace.
    """
    sources = list(sources)
    templates = [i for i, source in enumerate(sources) if source.role is Role.TEMPLATE]
    if not templates:
        rows = [source.row for source in sources]
        star = _trace_star(frames[0], rows, guide, is_template=False)
        return sources, star
    stars = {}
    for i in templates:
        frame, row = frames[sources[i].frame], sources[i].row
        stars[i] = _trace_star(frame, [row], guide, is_template=True)
        if not any(source.tied_to == i for source in sources):
            sources[i] = replace(sources[i], row=stars[i].row)
    reference = max(templates, key=lambda i: stars[i].snr)
    return sources, replace(stars[reference], which=reference)


def _trace_star(
    frame: Slit, rows: list[float], guide: Floats | None, is_template: bool
) -> FirstTrace:
    try:
        return trace_star(frame, rows, guide, lines=not is_template)
    except NoStarError:
        place = "the template's position" if is_template else "any of the positions"
        remedy = "run find_sources" if is_template else "give a template star"
        near = ", ".join(f"{row:g}" for row in rows)
        if not any(frame.cut(max(int(row) - 2, 0), int(row) + 3).good.any() for row in rows):
            raise NoStarError(
                f"No star can be seen at {place} ({near}): every pixel there is masked, not "
                "finite, or without a positive variance. Check the mask and the uncertainty."
            ) from None
        raise NoStarError(
            f"No star stands above the noise at {place} ({near}). Positions are 0-based pixels "
            f"along the slit at the middle column; check them and disp_axis, or {remedy}."
        ) from None
