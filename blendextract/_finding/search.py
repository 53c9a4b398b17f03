"""Locate the slit, select its sources, and fit them. Each step leaves the last one's work alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Settings, Source
from .._numerics.base.progress import report
from .._numerics.base.slit import Slit
from .._numerics.fit.scene import Scene
from .._numerics.fit.solution import FrameFit
from .._numerics.fit.start import Start, first_model
from .._numerics.fit.strip import Strip
from .._numerics.frame_fit import fit_frame
from .._numerics.selection.components import Kind
from .._numerics.selection.neighbours import neighbours_of
from .._numerics.selection.selection import Chosen, Selection, has_negative_trace, select
from .._numerics.selection.spots import Spot, spots_in_residuals
from .._numerics.selection.ties import near_ties
from .._numerics.tracing.first_trace import FirstTrace
from .._numerics.tracing.slit_profile import profile_of_bins
from .._numerics.tracing.windows import Window, lay_out
from .roles import Wanted, as_found, as_given
from .survey import Survey

_SHORT_SLIT = 15.0  # FWHM
_NO_SKY = 0.3  # of the highest peak


@dataclass(frozen=True)
class Request:
    """What to fit. With a `survey`, all that is found is wanted, and only templates are given."""

    slits: Sequence[Slit]
    sources: Sequence[Source]
    star: FirstTrace  # whose trace the windows follow; `which` is its index among given sources
    settings: Settings
    guide: Floats | None = None  # a path that the user gave
    survey: Survey | None = None
    # The slits with their sky taken off, given the sources' rows, if that is asked for.
    without_sky: Callable[[Sequence[float]], Sequence[Slit]] | None = None


def select_and_fit(request: Request) -> tuple[FrameFit, Wanted]:
    """The fit of the sources that the test chooses, and what became of those that were found."""
    report("searching", 0, 1)
    star, survey = request.star, request.survey
    given, peaks, spots = request.sources, [], []
    if survey:
        rows = [r for r in survey.peaks if all(abs(r - s.row) > max(star.fwhm, 3) for s in given)]
        peaks, spots = [Source(row) for row in rows], survey.spots
    sky = "fit" if survey or request.settings.fit_sky else request.settings.sky
    settings = replace(request.settings, find_neighbours=True, sky=sky)
    climb = request.slits[0].climb(star.path)
    places = [*given, *peaks, *(spot.source for spot in spots)]
    windows, plain = lay_out(request.slits, places, climb, star.fwhm, settings)
    strips = [Strip(request.slits[w.frame], w, climb, settings) for w in windows]
    if request.settings.sky is None:
        sky = "none" if all(_has_no_sky(strip, star.fwhm) for strip in strips) else "fit"
        request = replace(request, settings=replace(request.settings, sky=sky))
        strips = [replace(strip, settings=replace(settings, sky=sky)) if sky == "none" else strip for strip in strips]

    def selected(spots: Sequence[Spot]) -> Selection:
        return select(strips, given, [*peaks, *plain] * bool(star.snr), star.row, star.fwhm, spots, bool(star.snr))

    selection = selected(spots)
    report("searching", 1, 1)
    fit, wanted = _fitted(request, selection)
    # Beside a star, a source of emission lines shows only once that star has been fitted.
    crossed = any(each.kind is Kind.ORDER for each in selection.sources)
    if request.settings.find_neighbours and not crossed and (more := spots_in_residuals(fit)):
        again = selected([*spots, *more])
        if len(again.sources) > len(selection.sources):
            return _fitted(request, again)
    return fit, wanted


def _has_no_sky(strip: Strip, fwhm: float) -> bool:
    """Whether negative traces fill a short slit whose light sums to 0, as a pipeline's nods do."""
    cut = profile_of_bins(strip.bins, strip.climb, fwhm)
    if cut is None or strip.usable_rows > _SHORT_SLIT * fwhm:
        return False
    level = np.average(strip.bins.data, weights=strip.bins.precision)
    return has_negative_trace(strip, fwhm) and abs(level) < _NO_SKY * cut.light.max()


def _fitted(request: Request, selection: Selection) -> tuple[FrameFit, Wanted]:
    star, settings, chosen = request.star, request.settings, selection.sources
    if request.survey:
        wanted = as_found(request.sources, chosen, lines_only=not star.snr)
    else:
        wanted = as_given(request.sources, chosen, star.which)
    others = [each for each in chosen if each not in wanted.chosen and settings.find_neighbours]
    fwhm = wanted.chosen[wanted.reference].fwhm
    strips = _strips(request, selection.strips, wanted, others)
    neighbours, left_out = neighbours_of(wanted.chosen, others, [strip.window for strip in strips])
    sources = (*wanted.sources, *neighbours)
    scene = Scene(sources, wanted.reference, fwhm, settings, lines_only=not star.snr)
    starts = [
        min((c for c in others if (c.size is None) == (s.extent is None)), key=lambda c: abs(c.row - s.row)).size if s.extent else None
        for s in neighbours
    ]
    start = Start(
        star.path,
        [c.row if c.contrast > 4 else s.row for c, s in zip(wanted.chosen, wanted.sources, strict=True)],
        [each.size for each in wanted.chosen] + starts,
        request.guide,
    )
    fit = fit_frame(first_model(scene, strips, start), strips)
    doubts = near_ties(selection, wanted.chosen, fitted=settings.find_neighbours, left_out=left_out)
    return replace(fit, doubts=doubts), wanted


def _strips(
    request: Request, searched: Sequence[Strip], wanted: Wanted, others: Sequence[Chosen]
) -> list[Strip]:
    """The windows that hold wanted sources. A galaxy that was found needs a wider one."""
    settings, climb, slits = request.settings, searched[0].climb, request.slits
    windows: list[Window] = [strip.window for strip in searched]
    hosts = [source for source in neighbours_of(wanted.chosen, others, windows)[0] if source.extent]
    if hosts or (request.survey and any(source.extent for source in wanted.sources)):
        fwhm = wanted.chosen[wanted.reference].fwhm
        windows = lay_out(slits, [*wanted.sources, *hosts], climb, fwhm, settings)[0]
    if request.without_sky:
        slits = request.without_sky([source.row for source in wanted.sources])
    known = {s.window: s for s in searched if s.settings == replace(settings, find_neighbours=True)}
    return [
        known.get(window) or Strip(slits[window.frame], window, climb, settings)
        for window in windows
        if any(window.holds(source) for source in wanted.sources)
    ]
