"""List the sources on a slit: its peaks and spots, then what a fit finds beside them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Role
from .._numerics.base.polynomials import TERMS, climb_of
from .._numerics.base.progress import report
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.neighbours import detector
from .._numerics.tracing.first_trace import USUAL_FWHM, FirstTrace, NoStarError, trace_star
from .clusters import Template, fit_cluster, fit_template
from .selection import HARMLESS, ISOLATED, STARLIKE, Found, describe_sources, mark_template

MOST_PEAKS = 40
_SAME_FIT = 4.0  # FWHM between peaks that are fitted together
_SAME_SOURCE, _DOUBLE = 0.6, 1.5  # FWHM
_TOO_FAINT_TO_SPLIT = 5.0  # signal-to-noise in a column
_HOT_ROW = 1.2  # pixels; no star is narrower
_LASTING = 0.15  # of the columns, in which a trace has a fifth of its greatest light or more
_FIELD_STARS = 4  # spots that share neither rows nor columns, for a frame to be a direct image


@dataclass(frozen=True)
class Search:
    found: list[Found]  # in order along the slit
    guide: FirstTrace | None = None  # the best star, or else the clearest source of lines
    left_out: int = 0  # fainter peaks
    direct_image: bool = False


@one_thread()
def search(slit: Slit) -> Search:
    """Everything on a slit."""
    report("searching", 0, 1)
    slit.keep_all()
    guide = _brightest(slit)
    path, fwhm = (guide.path, guide.fwhm) if guide else (np.zeros(TERMS), USUAL_FWHM)
    climb = climb_of(path, slit.shape[1])
    peaks, spots = detector.peaks_on_slit(slit, climb, fwhm), detector.spots_on_slit(slit, fwhm)
    peaks = [row for row in peaks if _is_trace(slit, row, climb, fwhm)]
    if not peaks and _are_field_stars(spots):
        return Search([], direct_image=True)
    stars = list(_first_traces(slit, peaks[:MOST_PEAKS], path))
    lines = [
        FirstTrace(0, spot.row, spot.fwhm, path)
        for spot in detector.line_sources(spots, climb, fwhm)[: MOST_PEAKS // 2]
        if 0 <= spot.row < slit.shape[0] and all(abs(spot.row - s.row) > fwhm for s in stars)
    ]
    report("searching", 1, 1)

    template, found = _single_template(slit, stars)
    fwhm = template.star.fwhm if template else fwhm
    rows = [
        row for row in peaks[:MOST_PEAKS] if not template or abs(row - template.star.row) > fwhm
    ]
    order = [*rows, *(line.row for line in lines)]
    rows = np.sort(order)
    clusters = np.split(rows, np.flatnonzero(np.diff(rows) > _SAME_FIT * fwhm) + 1)
    clusters = [cluster for cluster in clusters if cluster.size]
    clusters.sort(key=lambda cluster: min(map(order.index, cluster)))
    for done, cluster in enumerate(clusters):
        report("fitting the peaks", done, len(clusters))
        faint = [entry.position for entry in found if entry.snr < _TOO_FAINT_TO_SPLIT]
        if all(any(abs(row - other) < fwhm for other in faint) for row in cluster):
            continue  # a brighter star's fit has them all
        near = [s for s in stars + lines if cluster[0] - fwhm < s.row < cluster[-1] + fwhm]
        if near:
            fit = fit_cluster(slit, cluster, max(near, key=lambda star: star.snr), template)
            found = _joined(found, describe_sources(fit), _SAME_SOURCE * fwhm)
    report("fitting the peaks", len(clusters), len(clusters))
    found = mark_template(sorted(found, key=lambda entry: entry.position))
    return Search(
        found,
        template.star if template else next(iter(lines), None),
        max(len(peaks) - MOST_PEAKS, 0),
    )


def _single_template(slit: Slit, stars: list[FirstTrace]) -> tuple[Template | None, list[Found]]:
    """The best star with what its fit finds. One that proves to be double gives way to the next."""
    tried = []
    for star in _ranked_templates(stars)[:3]:
        template = fit_template(slit, star)
        tried.append((template, found := describe_sources(template.fit)))
        if sum(abs(each.position - star.row) < _DOUBLE * star.fwhm for each in found) == 1:
            return tried[-1]
    return tried[0] if tried else (None, [])


def _joined(found: list[Found], more: list[Found], same: float) -> list[Found]:
    """Each source once. One that a fit lists, another may have had as a neighbour."""

    def rivals(entry: Found, others: list[Found]) -> list[Found]:
        return [other for other in others if abs(other.position - entry.position) < same]

    kept = [
        entry
        for entry in found
        if entry.role is not Role.NEIGHBOUR
        or all(other.role is Role.NEIGHBOUR for other in rivals(entry, more))
    ]
    return kept + [entry for entry in more if not rivals(entry, kept)]


def _brightest(slit: Slit) -> FirstTrace | None:
    """The star whose trace and width guide the search."""
    level = np.zeros(slit.shape[1])
    # Within the middle columns, even a steep trace is nearly level.
    for share in 1 / 8, 1:
        rows = detector.peaks_on_slit(slit, level, USUAL_FWHM, share)[:5]
        stars = [
            star
            for star in _first_traces(slit, rows, np.zeros(TERMS))
            if _is_trace(slit, star.row, climb_of(star.path, len(level)), star.fwhm)
        ]
        if stars:
            return max(stars, key=lambda star: (star.fwhm > _HOT_ROW, star.snr))
    return None


def _is_trace(slit: Slit, row: float, climb: Floats, fwhm: float) -> bool:
    """Whether a peak lasts along the dispersion, unlike a star of a direct image."""
    reach = round(4 * fwhm + abs(climb).max())
    bins = slit.median_bins(max(int(row) - reach, 0), min(int(row) + reach + 1, slit.shape[0]))
    distance = abs(bins.rows - row - climb[bins.columns.astype(int), None])
    light = bins.data - np.median(bins.data, axis=1, keepdims=True)
    light = abs((light * (distance < max(fwhm / 2, 1))).sum(axis=1))
    return bool(
        np.mean(light > light.max() / 5) >= _LASTING or np.median(light) > 0.01 * light.max()
    )


def _are_field_stars(spots: list[detector.Spot]) -> bool:
    """Emission lines share rows or columns with one another, and the stars of an image do not."""
    places = np.array([(spot.row, spot.column) for spot in spots]).reshape(-1, 2)
    near = abs(places[:, None] - places).min(axis=2) < 2
    return np.count_nonzero(near.sum(axis=1) == 1) >= max(_FIELD_STARS, len(spots) / 4)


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
