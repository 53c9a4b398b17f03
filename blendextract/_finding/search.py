"""Lay out the windows, select their sources, and fit them. `select_and_fit` is the entry point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats, ratio
from .._numerics.base.inputs import Role, Settings, Source
from .._numerics.base.progress import report
from .._numerics.base.slit import Slit
from .._numerics.fit.scene import Echo, Scene
from .._numerics.fit.solution import FrameFit
from .._numerics.fit.start import Start, first_model
from .._numerics.fit.strip import Strip
from .._numerics.frame_fit import fit_frame
from .._numerics.selection.chosen import Chosen
from .._numerics.selection.emission_lines import LineDetection, lines_in_residuals
from .._numerics.selection.far_light import distinct_echoes, far_light
from .._numerics.selection.impostors import GHOSTS
from .._numerics.selection.neighbours import neighbours_of
from .._numerics.selection.reasons import DEFOCUS_SPLIT
from .._numerics.selection.selection import Guesses, Selection, select
from .._numerics.selection.ties import near_ties, unfitted_traces
from .._numerics.tracing.ridges import SURE, Ridge, may_be_ring, without_rings
from .._numerics.tracing.slit_ends import Edge
from .._numerics.tracing.tracer import FirstTrace
from .._numerics.tracing.windows import lay_out
from .candidates import Candidates
from .line_sources import in_band, lines_on_false_trace
from .roles import NothingFoundError, Wanted, as_found, as_given

_SHORT_SLIT = 15.0  # Negative traces can fill a slit that is shorter than this many FWHM.
# A mean level under this share of the highest peak shows that the sky was subtracted.
_NO_SKY = 0.3
_SAME_STAR = 3.0  # A peak within this many rows, or one FWHM, of a given source is that source.
_RESOLVED = 0.8  # Two peaks within this many FWHM may be one star that is out of focus.
_CLEAREST = 12.0  # Above this contrast, which is twice the least, a slit's best ridge is certain.
_PLAIN = 4.0  # Above this contrast, the fit starts from the selection's row and not the given one.


@dataclass(frozen=True)
class Request:
    """The frames and sources to fit.

    Without `candidates`, the spectra of the `sources` are wanted, and any others that are found are
    only neighbours. With them, `sources` holds only templates, and the sources found are wanted.
    """

    slits: Sequence[Slit]
    sources: Sequence[Source]
    star: FirstTrace  # The trace that the windows follow. Its `which` indexes the `sources`.
    settings: Settings
    guide: Floats | None = None  # The polynomial of a trace that the user gave.
    candidates: Candidates | None = None
    # If the sky is to be subtracted first, this returns the slits without it, given source rows.
    without_sky: Callable[[Sequence[float]], Sequence[Slit]] | None = None
    filled_with_nods: bool = False  # Whether negative traces fill a short slit.

    @property
    def edges(self) -> list[Edge] | None:
        """The edges of the slit's sky, if they are known already."""
        return self.candidates.edges if self.candidates else None


def select_and_fit(request: Request) -> tuple[FrameFit, Wanted]:
    """Choose a frame's sources and fit them. Return the fit, and which sources are wanted."""
    report("searching", 0, 1)
    star, lines = request.star, request.candidates.lines if request.candidates else []
    slit = request.slits[request.sources[star.which].frame if request.sources else 0]
    traced = None if request.candidates else request.sources[star.which]
    # If a given source has only emission lines, the trace that was found may be a flaw of the slit.
    if traced and traced.role is Role.LISTED and not traced.extent:
        lines = lines_on_false_trace(request.slits[0], star)
        if lines:
            path = 0 * star.path if request.guide is None else request.guide
            request = replace(
                request, star=FirstTrace(star.which, lines[0].row, lines[0].fwhm, path)
            )
    strips, guesses = _windows(request, in_band(slit, request.star, lines))
    if request.settings.sky is None:
        no_sky = all(_has_no_sky(strip, guesses.star.fwhm) for strip in strips)
        settings = replace(request.settings, sky="none" if no_sky else "fit")
        request = replace(request, settings=settings, filled_with_nods=no_sky)
    selection = select(strips, guesses)
    if not selection.sources:
        raise NothingFoundError
    report("searching", 1, 1)
    fit, wanted = _fitted(request, selection, {})

    # Beside a star, a source of emission lines shows only once that star has been fitted.
    lines = lines_in_residuals(fit) if request.settings.find_neighbours else []
    if lines := in_band(slit, request.star, lines):
        again = select(strips, replace(guesses, lines=[*guesses.lines, *lines]))
        with_lines = any(each.has_line for each in again.sources)
        if with_lines and len(again.sources) > len(selection.sources):
            return _fitted(request, again, {})
    return fit, wanted


def _windows(request: Request, lines: Sequence[LineDetection]) -> tuple[list[Strip], Guesses]:
    """Return the pixels of each window, and the places at which the selection should start.

    The places are the given sources, the candidates' peaks, the emission `lines`, and any other
    obvious peaks in the windows.
    """
    star, given = request.star, request.sources
    apart = max(star.fwhm, _SAME_STAR)
    ridges = without_rings(request.candidates.ridges if request.candidates else [])
    peaks: list[Source] = []
    for ridge in ridges:
        is_resolved = all(abs(ridge.row - each.row) > _RESOLVED * star.fwhm for each in peaks)
        if is_resolved and all(abs(ridge.row - each.row) > apart for each in given):
            peaks.append(Source(ridge.row))
    # With no positions, the sky cannot be subtracted yet, so it is fitted during the search.
    sky = "fit" if request.candidates or request.settings.fit_sky else request.settings.sky
    search = request.settings.find_neighbours or request.candidates is not None
    settings = replace(request.settings, find_neighbours=search, sky=sky)
    trace_offset, places = request.slits[0].trace_offset(star.path), [line.source for line in lines]
    windows, others = lay_out(
        request.slits, [*given, *peaks, *places], trace_offset, star.fwhm, settings, request.edges
    )
    strips = [
        Strip(request.slits[window.frame], window, trace_offset, settings) for window in windows
    ]
    peaks = [*peaks, *others] if star.snr else []
    return strips, Guesses(given, peaks, lines, star, _plain(ridges), request.guide)


def _plain(ridges: Sequence[Ridge]) -> list[float]:
    """Return the rows of those `ridges`, the clearest first, that must each be a source.

    The others could be noise, or the ghost, ring or second peak of a clearer star.
    """
    return [
        each.row
        for k, each in enumerate(ridges)
        if each.contrast > (SURE if k else _CLEAREST) and each.height > GHOSTS * ridges[0].height
        if not any(
            may_be_ring(each, star) or abs(each.row - star.row) < DEFOCUS_SPLIT * star.fwhm
            for star in ridges[:k]
        )
    ]


def _has_no_sky(strip: Strip, fwhm: float) -> bool:
    """Whether negative traces fill a short slit and its light sums to about 0.

    That is so when a pipeline has subtracted nods, and then no row is left to show the sky.
    """
    if strip.usable_rows > _SHORT_SLIT * fwhm or not strip.window.nodded:
        return False
    bins = strip.bins
    cut = ratio((bins.data * bins.precision).sum(axis=0), bins.precision.sum(axis=0))
    return bool(abs(np.average(bins.data, weights=bins.precision)) < _NO_SKY * cut.max())


def _fitted(
    request: Request, selection: Selection, own_light: Mapping[Chosen, Echo]
) -> tuple[FrameFit, Wanted]:
    """Pick the wanted sources of a `selection` and their neighbours, and fit them.

    Windows with no wanted source are not fitted. The search's warnings and rival scenes are
    attached to the fit. Sources that prove to be a star's `own_light` are left out.
    """
    star, settings = request.star, request.settings
    chosen = [each for each in selection.sources if each not in own_light]
    if request.candidates:
        wanted = as_found(request.sources, chosen)
    else:
        wanted = as_given(request.sources, chosen, star.which)
    others = [each for each in chosen if each not in wanted.chosen and settings.find_neighbours]
    if request.filled_with_nods:
        # Negative traces are then not fitted. No row shows the profile's wings, so positive and
        # negative wings could grow without limit and cancel.
        others = [each for each in others if each.flux > 0]
    strips = [s for s in selection.strips if any(s.window.holds(each) for each in wanted.sources)]
    neighbours = neighbours_of(wanted.chosen, others, [strip.window for strip in strips])
    sources, fwhm = (*wanted.sources, *neighbours.sources), wanted.chosen[wanted.reference].fwhm
    # Galaxies alone give only an upper limit on the seeing, so the fit starts well below it.
    if all(each.extent for each in sources):
        fwhm = selection.choices[0].trial.model.scene.fwhm / 2
    trace_offset, windows = strips[0].trace_offset, [strip.window for strip in strips]
    hosts = [
        source
        for source, each in zip(neighbours.sources, neighbours.chosen, strict=False)
        if source.extent and any(abs(each.row - s.row) < each.size for s in wanted.sources)
    ]
    if hosts or any(each.extent and each not in request.sources for each in wanted.sources):
        # A galaxy that was found needs a wider window, if it is wanted or lies under a source.
        windows = lay_out(
            request.slits, [*wanted.sources, *hosts], trace_offset, fwhm, settings, request.edges
        )[0]
        windows = [window for window in windows if any(map(window.holds, wanted.sources))]
        neighbours = neighbours_of(wanted.chosen, others, windows)
        sources = (*wanted.sources, *neighbours.sources)

    slits = request.slits
    if request.without_sky:
        slits = request.without_sky([source.row for source in wanted.sources])
    made = {strip.window: strip for strip in strips if strip.settings.sky == settings.sky}
    strips = [made.get(w) or Strip(slits[w.frame], w, trace_offset, settings) for w in windows]
    pairs = zip(wanted.chosen, wanted.sources, strict=True)
    rows = [each.row if each.contrast > _PLAIN else source.row for each, source in pairs]
    shapes = [each.shape for each in (*wanted.chosen, *neighbours.chosen)]
    echoes = distinct_echoes(own_light.values(), fwhm)
    scene = Scene(sources, wanted.reference, fwhm, settings, lines_only=not star.snr, echoes=echoes)
    start = first_model(scene, strips, Start(star.path, rows, shapes, request.guide))
    fit = fit_frame(selection.passed_on(start, [*wanted.chosen, *neighbours.chosen]), strips)

    far = far_light(fit, [*wanted.chosen, *neighbours.chosen], selection.sources)
    if far.sure:
        return _fitted(request, selection, {**own_light, **far.sure})
    doubts, rivals = near_ties(selection, wanted.chosen)
    doubts, rivals = doubts + far.doubts, rivals + far.rivals + fit.rivals
    if request.filled_with_nods:
        rivals += unfitted_traces(selection, wanted.chosen)
    return replace(fit, doubts=doubts + neighbours.doubts, rivals=rivals), wanted
