"""From a checked frame and sources to a result."""

from collections.abc import Sequence
from dataclasses import replace

from .._finding.revision import revised_sources
from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Role, Settings, Source
from .._numerics.base.polynomials import AT_MIDDLE
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.fit.profiles import Profiles
from .._numerics.fit.scene import Scene
from .._numerics.fit.solution import FrameFit
from .._numerics.frame_fit import fit_frame
from .._numerics.sky.image import fit_sky_image
from .._numerics.tracing.first_trace import FirstTrace, NoStarError, trace_star
from .._reading.frame import Frame
from .._results.from_fit import make_record
from .._results.result import BlendResult
from .._warnings import warn
from .sources import MOST_SOURCES, check_sources
from .unaided import chosen_sources, searched

_LEAST_SLIT = 2.0  # FWHM


@one_thread()
def run(
    frames: Sequence[Frame],
    sources: Sequence[Source],
    settings: Settings,
    guide: Floats | None = None,
    *,
    find: bool = False,
) -> BlendResult:
    """Fit `sources`, the listed ones first, and raise the fit's warnings."""
    frame, fit, _ = fit_sources(frames, sources, settings, guide, find=find)
    result = BlendResult(make_record(frame, fit)[0])
    for message in result.warnings:
        warn(message)
    return result


def fit_sources(
    frames: Sequence[Frame],
    sources: Sequence[Source],
    settings: Settings,
    guide: Floats | None = None,
    *,
    find: bool = False,
) -> tuple[Frame, FrameFit, FirstTrace]:
    """The first frame as the fit saw it, the fit, and the first trace of its reference star.

    To `find` the sources, give only templates or nothing.
    """
    check_sources(sources, frames[0].shape[0])
    slit, star = None, None
    if find:
        slit = Slit(replace(frames[0], sky=None))
        found = searched(slit)
        sources, star = chosen_sources(found, sources), found.guide
    rows = [source.row for source in sources]
    frames = [with_sky(frame, rows, settings) for frame in frames]
    slits = [slit] if slit and settings.fit_sky else [Slit(frame, rows) for frame in frames]
    fit, traced = _fit(slits, sources, settings, guide, star, find)
    if find and (revised := revised_sources(fit)) and len(revised) <= MOST_SOURCES:
        fit, traced = _fit(slits, revised, settings, guide, star, find)
    reference = fit.model.scene.reference
    fwhm, height = Profiles(fit.model, AT_MIDDLE).full_width(reference)[0], frames[0].shape[0]
    if settings.fit_sky and fwhm > height / _LEAST_SLIT:
        raise ValueError(
            f"The source came out {fwhm:.1f} pixels wide on a slit of {height}, so it cannot be "
            "told from the sky. Keep more rows, or subtract the sky and give sky='none'."
        )
    return frames[0], fit, traced


def _fit(
    slits: Sequence[Slit],
    sources: Sequence[Source],
    settings: Settings,
    guide: Floats | None,
    star: FirstTrace | None,
    searched: bool,
) -> tuple[FrameFit, FirstTrace]:
    """The fit, and the trace that it started on: a search's best `star`, if that will do."""
    if star and (traced := _source_of(star, sources)) is not None:
        reference, star = traced, replace(star, which=traced)
    else:
        sources, reference, star = _locate(slits, sources, guide)
    scene = Scene(
        tuple(sources), reference, star.fwhm, settings, searched=searched, lines_only=not star.snr
    )
    return fit_frame(slits, scene, star.path, guide), star


def with_sky(frame: Frame, rows: Sequence[float], settings: Settings) -> Frame:
    """The frame as the fit is to see it: with its sky left in, or taken off."""
    if settings.fit_sky:
        return replace(frame, sky=None)
    if settings.sky == "none" or frame.sky is not None:
        return frame
    return replace(
        frame, sky=fit_sky_image(Slit(frame, rows), rows, None, settings, whole_slit=False)
    )


def _source_of(star: FirstTrace, sources: Sequence[Source]) -> int | None:
    """Which source the search's best star is, if it can be the reference."""
    role = sources[-1].role  # that of the templates, if there are any
    near = (i for i, s in enumerate(sources) if abs(s.row - star.row) < star.fwhm / 2)
    return next((i for i in near if sources[i].role is role and not sources[i].extent), None)


def _locate(
    frames: Sequence[Slit], sources: Sequence[Source], guide: Floats | None = None
) -> tuple[list[Source], int, FirstTrace]:
    """Make sure of every template, and choose the star whose trace the others follow."""
    sources = list(sources)
    templates = [i for i, source in enumerate(sources) if source.role is Role.TEMPLATE]
    if not templates:
        rows = [source.row for source in sources]
        star = _trace_star(frames[0], rows, guide, is_template=False)
        return sources, star.which, star
    stars = {}
    for i in templates:
        frame, row = frames[sources[i].frame], sources[i].row
        stars[i] = _trace_star(frame, [row], guide, is_template=True)
        if not any(source.tied_to == i for source in sources):
            sources[i] = replace(sources[i], row=stars[i].row)
    reference = max(templates, key=lambda i: stars[i].snr)
    return sources, reference, stars[reference]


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
