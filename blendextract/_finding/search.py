"""List the sources on a slit: its peaks and spots, then what a fit finds beside them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Role
from .._numerics.base.polynomials import TERMS
from .._numerics.base.progress import report
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.neighbours import detector
from .._numerics.tracing.first_trace import USUAL_FWHM, FirstTrace, NoStarError, trace_star
from .clusters import Template, fit_cluster, fit_galaxy, fit_template
from .glance import galaxy_and_stars, is_direct_image, is_galaxy, lasting
from .hiding import without_negative_traces, without_stars
from .lines import trace_through_lines
from .selection import HARMLESS, ISOLATED, STARLIKE, Found, describe_sources, mark_template

MOST_PEAKS = 40
_SAME_FIT = 4.0  # FWHM between peaks that are fitted together
_SAME_SOURCE, _DOUBLE = 0.6, 1.5  # FWHM
_TOO_FAINT_TO_SPLIT = 5.0  # signal-to-noise in a column
_GALAXY = 1.8  # times a star's width
_UNRESOLVED = 1.35  # times a star's width: more than the focus changes along a slit
_NUCLEUS = 0.75  # FWHM from a galaxy's middle, as first seen
_CONCENTRIC = 0.25  # and as fitted
_SHOWS_SEEING = 50.0  # signal-to-noise; a fainter trace may owe its width to the slit's flaws
_HOT_ROW = 1.2  # pixels; no star is narrower
_ASKEW = 4.0  # FWHM by which a trace departs from the best star's, to be another order
_LASTING = 0.1  # of the columns, for a peak to be a trace


@dataclass(frozen=True)
class Search:
    found: list[Found]  # in order along the slit
    guide: FirstTrace | None = None  # the best star, or else the clearest source of lines
    left_out: int = 0  # fainter peaks
    direct_image: bool = False
    joined: tuple[float, ...] = ()  # the rows of lines that were taken for those of one source
    horns: tuple[float, ...] = ()  # the two peaks of a lone source that may be an equal pair


@one_thread()
def search(slit: Slit) -> Search:
    """Everything on a slit."""
    report("searching", 0, 1)
    slit.keep_all()
    guide = _brightest(slit)
    if is_direct_image(slit, guide):
        report("searching", 1, 1)
        return Search([], direct_image=True)
    path = guide.path if guide else np.zeros(TERMS)
    fwhm = guide.fwhm if guide and not is_galaxy(slit, guide) else USUAL_FWHM
    climb = slit.climb(path)
    if guide:
        slit = without_negative_traces(slit, climb, fwhm)
    peaks = detector.peaks_on_slit(slit, climb, fwhm)
    peaks = [row for row in peaks if lasting(slit, row, climb, fwhm) > _LASTING]
    starts = list(_first_traces(slit, peaks[:MOST_PEAKS], path))
    spots = detector.line_sources(detector.spots_on_slit(slit, fwhm), climb, fwhm)
    false = [s for s in starts if guide and np.ptp(slit.climb(s.path) - climb) > _ASKEW * fwhm]
    if not (guide and guide.snr > _SHOWS_SEEING):
        spots = spots or detector.line_sources(detector.spots_on_slit(slit, 0.0), climb, fwhm)
        false += [s for s in starts if any(_is_surer(spot, s) for spot in spots)]
    starts = [s for s in starts if not any(s is other for other in false)]
    peaks = [row for row in peaks if all(abs(row - s.row) > s.fwhm for s in false)]
    lines = [
        FirstTrace(0, spot.row, spot.fwhm, path)
        for spot in spots[: MOST_PEAKS // 2]
        if 0 <= spot.row < slit.shape[0] and all(abs(spot.row - s.row) > fwhm for s in starts)
    ]
    template, found = _single_template(slit, [s for s in starts if not is_galaxy(slit, s)])
    found = _vouched_for(found, peaks, fwhm)
    report("searching", 1, 1)

    rows = [*peaks[:MOST_PEAKS], *(line.row for line in lines)]
    if template:
        fwhm = template.star.fwhm
        rows = [row for row in rows if abs(row - template.star.row) > fwhm]
    clusters = _clusters(rows, fwhm)
    for done, cluster in enumerate(clusters):
        report("fitting the peaks", done, len(clusters))
        near = [s for s in starts + lines if cluster[0] - fwhm < s.row < cluster[-1] + fwhm]
        # A brighter star's fit may have them all already.
        faint = [entry.position for entry in found if entry.snr < _TOO_FAINT_TO_SPLIT]
        if near and not all(any(abs(row - other) < fwhm for other in faint) for row in cluster):
            best = max(near, key=lambda s: s.snr)
            more = _in_cluster(slit, cluster, best, template, fwhm, found)
            found = _joined(found, _vouched_for(more, peaks, fwhm), _SAME_SOURCE * fwhm)
        if done == len(clusters) - 1:
            report("fitting the peaks", len(clusters), len(clusters))
    found = [entry for entry in found if entry.fwhm > _HOT_ROW / 2]  # all in one row
    if (drawn := trace_through_lines(found, slit.shape[1])) and 0 <= drawn.row < slit.shape[0]:
        one = describe_sources(fit_cluster(slit, np.array([drawn.row]), drawn, None))
        if len(one) == 1:
            return Search(one, drawn, joined=tuple(sorted(each.position for each in found)))
    return Search(
        mark_template(sorted(found, key=lambda entry: entry.position)),
        guide=template.star if template else None if starts else next(iter(lines), None),
        left_out=max(len(peaks) - MOST_PEAKS, 0),
        horns=template.fit.horns if template and len(found) == 1 else (),
    )


def _is_surer(spot: detector.Spot, star: FirstTrace) -> bool:
    """Whether a spot shows a source better than a faint trace, which may be a flaw of the slit."""
    if star.fwhm <= _HOT_ROW:
        return True
    return abs(spot.row - star.row) < star.fwhm and star.fwhm > _GALAXY * spot.fwhm


def _clusters(rows: list[float], fwhm: float) -> list[Floats]:
    """The `rows` in groups that are fitted together, in the order of their first members."""
    ordered = np.sort(rows)
    groups = np.split(ordered, np.flatnonzero(np.diff(ordered) > _SAME_FIT * fwhm) + 1)
    return sorted(filter(len, groups), key=lambda group: min(map(rows.index, group)))


def _in_cluster(
    slit: Slit,
    rows: Floats,
    best: FirstTrace,
    template: Template | None,
    fwhm: float,
    known: list[Found],
) -> list[Found]:
    """The sources at some peaks. What stays wide as stars is tried as a galaxy with stars on it."""
    found = []
    if template or not best.snr:
        found = describe_sources(fit_cluster(slit, rows, best, template))
    if template and len(rows) > 1 and all(each.fwhm > STARLIKE * fwhm for each in found):
        # Peaks that are wide together may be a star and a galaxy.
        apart = describe_sources(fit_cluster(slit, rows, best, template, own_widths=True))
        found = apart if len({each.extended for each in apart}) == 2 else found
    # More galaxies than peaks are the parts of one, and its sharp middle may be a star.
    in_parts = sum(each.extended for each in found) > len(rows)
    wide = any(each.fwhm > _GALAXY * fwhm and each.role is Role.LISTED for each in found)
    if (template or not best.snr) and not (wide or in_parts):
        return found
    middle, peaks = galaxy_and_stars(slit, best, fwhm)
    stars = [row for row in peaks if in_parts or abs(row - middle) > _NUCLEUS * fwhm]
    if found and not (stars or in_parts):
        return found
    far = 2 * _SAME_FIT * fwhm
    others = [
        each.position
        for each in known
        if not each.extended and abs(np.r_[rows, middle, stars] - each.position).min() > far
    ]
    slit = without_stars(slit, others, slit.climb((template.star if template else best).path), fwhm)
    found = describe_sources(fit_galaxy(slit, middle, stars, replace(best, fwhm=fwhm), template))
    nuclei = [each.position for each in found if each.extended]
    return [
        each
        for each in found
        if each.extended or all(abs(each.position - row) > _CONCENTRIC * fwhm for row in nuclei)
    ]


def _vouched_for(found: list[Found], peaks: list[float], fwhm: float) -> list[Found]:
    """Without the far neighbours that are no peaks: a fit sees too little of what is there."""
    listed = [each.position for each in found if each.role is not Role.NEIGHBOUR]
    return [
        each
        for each in found
        if any(abs(each.position - row) < _SAME_FIT * fwhm for row in listed)
        or any(abs(each.position - row) < fwhm for row in peaks)
        or each.lines_only
    ]


def _single_template(slit: Slit, stars: list[FirstTrace]) -> tuple[Template | None, list[Found]]:
    """The best star with what its fit finds. One that proves to be double gives way to the next."""
    tried = []
    for star in _ranked_templates(stars)[:3]:
        template = fit_template(slit, star)
        tried.append((template, found := describe_sources(template.fit)))
        near = sum(abs(each.position - star.row) < _DOUBLE * star.fwhm for each in found)
        # The first may have been double, but its fit shows how wide a single star is.
        narrow = template.fit.model.fwhm < _UNRESOLVED * tried[0][0].fit.model.fwhm
        if near == 1 and narrow and not template.fit.suspect:
            return tried[-1]
    return tried[0] if tried else (None, [])


def _joined(found: list[Found], more: list[Found], same: float) -> list[Found]:
    """Each source once. One that a fit lists, another may have had as a neighbour."""

    def is_superseded(entry: Found) -> bool:
        reach = max(same, entry.fwhm / 2)  # a wide neighbour may be a blend that is now split
        own = (other for other in more if other.role is not Role.NEIGHBOUR)
        return any(abs(other.position - entry.position) < reach for other in own)

    kept = [each for each in found if each.role is not Role.NEIGHBOUR or not is_superseded(each)]
    return kept + [new for new in more if all(abs(new.position - k.position) >= same for k in kept)]


def _brightest(slit: Slit) -> FirstTrace | None:
    """The star whose trace and width guide the search."""
    level = slit.jumps
    # Within the middle columns, even a steep trace is nearly level.
    for share in 1 / 8, 1:
        rows = detector.peaks_on_slit(slit, level, USUAL_FWHM, share)[:5]
        stars = [
            star
            for star in _first_traces(slit, rows, np.zeros(TERMS))
            if lasting(slit, star.row, slit.climb(star.path), star.fwhm) > _LASTING
        ]
        if stars:
            return max(stars, key=lambda s: (s.fwhm > _HOT_ROW, not is_galaxy(slit, s), s.snr))
    return None


def _first_traces(slit: Slit, rows: Iterable[float], guide: Floats) -> Iterator[FirstTrace]:
    for row in rows:
        try:
            yield trace_star(slit, [row], guide, lines=False)
        except NoStarError:
            continue


def _ranked_templates(stars: list[FirstTrace]) -> list[FirstTrace]:
    """Narrow and lonely stars first, then by brightness."""
    stars = [star for star in stars if star.fwhm > _HOT_ROW] or stars
    if not stars:
        return []
    clear = 0.2 * max(star.snr for star in stars)
    narrowest = min(star.fwhm for star in stars if star.snr >= min(clear, 150))

    def rank(star: FirstTrace) -> tuple[bool, bool, float]:
        near = [s for s in stars if 0.5 < abs(s.row - star.row) < ISOLATED * narrowest]
        lonely = all(other.snr < 4 * HARMLESS * star.snr for other in near)
        return star.snr > min(clear, 30) and star.fwhm < STARLIKE * narrowest, lonely, star.snr

    return sorted(stars, key=rank, reverse=True)
