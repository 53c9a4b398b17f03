"""A first look at a frame that has no given positions, to find the slit and candidate sources.

The candidates are peaks along the slit and emission lines. They only tell the selection where to
start, and it may drop any of them or add others.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import median_filter

from .._numerics.base.arrays import Floats, ratio
from .._numerics.base.bins import Bins
from .._numerics.base.polynomials import TERMS, polynomial_basis
from .._numerics.base.robust import masked_median
from .._numerics.base.slit import PIECE, Slit
from .._numerics.selection.emission_lines import (
    LineDetection,
    ResidualPixels,
    detect_lines,
    line_sources,
)
from .._numerics.tracing.first_trace import USUAL_FWHM, FirstTrace, NoStarError, trace_star
from .._numerics.tracing.slit_ends import find_slit_ends
from .._numerics.tracing.slit_profile import profile_of_bins
from .._numerics.tracing.windows import between
from .direct_image import STEEPEST, is_direct_image

MOST_PEAKS = 40  # This bounds the time that the search of a crowded slit takes.
_MIDDLE = 1 / 8  # Within this share of the columns about the middle, a trace is nearly straight.
_MOST_GUIDES = 5  # This many peaks are tried as the star to trace.
_LIT = 0.1  # A peak is a trace if it has light in this share of the columns.
_LONGEST_GALAXY = 0.3  # No object in a direct image spans more than this share of the columns.
_SAME_LINE = 4  # Two lines within this many columns are one wavelength, so of two sources.
_USUAL = 5  # The continuum is the median of this many bins, of which a line fills at most two.
_GHOSTS = 1e-3  # Reflections of the brightest star may have this share of its peak.
_OWN_LINES = 1.0  # A star's own lines may be this bright, relative to its continuum.
_SHOWS_SEEING = 50.0  # A trace with a lower signal-to-noise ratio may owe its width to flaws.
_WIDER = 1.8  # Such a trace is no star if it is this many times as wide as a line on it.
_BESIDE = 6.0  # The rows within this many FWHM of such a trace are searched for lines.
_HOT_ROW = 0.04  # A peak is a hot row if the rows beside it have under this share of its height.
# It must also be this many sigma high, or noise could make a star look that sharp.
_PLAIN_ROW = 7.0


@dataclass(frozen=True)
class Survey:
    """The candidates of a frame, and what the user must be told was left out or assumed."""

    guide: FirstTrace | None = None  # The clearest star, or else the clearest source of lines.
    peaks: list[float] = field(default_factory=list)
    lines: list[LineDetection] = field(default_factory=list)
    left_out: int = 0  # The number of peaks beyond `MOST_PEAKS`.
    other_slits: tuple[float, ...] = ()  # The rows of traces beyond the ends of the guide's slit.
    joined: tuple[float, ...] = ()  # The rows of lines that were taken for those of one source.
    direct_image: bool = False


def survey(slit: Slit) -> Survey:
    """Trace the clearest star, find the ends of its slit, and list the candidates between them."""
    slit.keep_all()
    guide, middles = _guide(slit)
    long = guide and _lit_share(slit, guide, 0.2) > _LONGEST_GALAXY
    if not long and is_direct_image(slit):
        return Survey(direct_image=True)
    fwhm = min(guide.fwhm, 2 * USUAL_FWHM) if guide else USUAL_FWHM
    trace_offset = slit.trace_offset(guide.path if guide else np.zeros(TERMS))
    bins = slit.median_bins(0, slit.shape[0], trace_offset=trace_offset)
    lower, upper = np.full((2, len(trace_offset)), [[-0.5], [slit.shape[0] - 0.5]])
    if guide:
        lower, upper = find_slit_ends(
            bins, np.array([guide.row]), trace_offset, fwhm, slit.shape[0]
        ).rows(trace_offset)
    columns = bins.columns.astype(int)
    lit = between(bins.rows, lower[columns], upper[columns])
    peaks = _peaks(replace(bins, precision=bins.precision * lit), trace_offset, fwhm)
    if guide and all(abs(row - guide.row) > guide.fwhm / 2 for row in peaks):
        peaks.insert(0, guide.row)
    low, high = lower[len(trace_offset) // 2], upper[len(trace_offset) // 2]

    def lines_of_width(width: float) -> list[LineDetection]:
        seen = _emission_lines(slit, width, low + trace_offset.min(), high + trace_offset.max())
        return [line for line in seen if lower[line.column] < line.row < upper[line.column]]

    lines = lines_of_width(fwhm)
    if not guide or guide.snr < _SHOWS_SEEING:
        lines = lines or lines_of_width(0.0)
        if guide and _narrower_than_trace(line_sources(lines, trace_offset, fwhm), guide):
            guide, trace_offset = None, slit.jumps
    lines = [s for s in line_sources(lines, trace_offset, fwhm) if low < s.row < high][
        : MOST_PEAKS // 2
    ]
    found = Survey(
        guide,
        [row for row in peaks if low + fwhm / 2 < row < high - fwhm / 2][:MOST_PEAKS],
        lines,
        max(len(peaks) - MOST_PEAKS, 0),
        tuple(sorted(row for row in middles if not low - fwhm < row < high + fwhm)),
    )
    return found if guide or not lines else _guided_by_lines(found, slit.shape)


def lines_on_false_trace(star: FirstTrace, slit: Slit) -> list[LineDetection]:
    """Return any emission lines that show a faint trace to be a flaw of the slit.

    A line cannot be narrower than the seeing, so a much wider trace under it is no star. The
    clearest line comes first.
    """
    if star.snr >= _SHOWS_SEEING:
        return []
    fwhm, trace_offset = min(star.fwhm, 2 * USUAL_FWHM), slit.trace_offset(star.path)
    low, high = (
        star.row + trace_offset.min() - _BESIDE * fwhm,
        star.row + trace_offset.max() + _BESIDE * fwhm,
    )
    lines = _emission_lines(slit, fwhm, low, high) or _emission_lines(slit, 0.0, low, high)
    return _narrower_than_trace(line_sources(lines, trace_offset, fwhm), star)


def _narrower_than_trace(lines: list[LineDetection], star: FirstTrace) -> list[LineDetection]:
    """Return the `lines` that lie on a trace and are much narrower than it."""
    return [line for line in lines if abs(line.row - star.row) < star.fwhm > _WIDER * line.fwhm]


def _guide(slit: Slit) -> tuple[FirstTrace | None, list[float]]:
    """Return the trace of the clearest star, and the rows of the peaks in the middle columns."""
    bins = slit.median_bins(0, slit.shape[0])
    along = abs(bins.basis[:, 1, None])
    for share in _MIDDLE, 1:
        middle = replace(bins, precision=bins.precision * (along <= max(share, along.min())))
        rows = _peaks(middle, slit.jumps, USUAL_FWHM)
        for row in rows[:_MOST_GUIDES]:
            try:
                star = trace_star(slit, [row], lines=False)
            except NoStarError:
                continue
            if _lit_share(slit, star, 0.01) > _LIT:
                return star, rows
    return None, []


def _peaks(bins: Bins, trace_offset: Floats, fwhm: float) -> list[float]:
    """Return the rows of the peaks of the mean cut, highest first, leaving out hot rows."""
    cut, sharp = (
        profile_of_bins(bins, trace_offset, fwhm),
        profile_of_bins(bins, 0 * trace_offset, 0.1),
    )
    if cut is None or sharp is None:
        return []
    light = np.pad(sharp.light - np.median(sharp.light), 2, "edge")
    beside, floor = np.maximum(light[1:-3], light[3:-1]), (light[:-4] + light[4:]) / 2
    hot = beside - floor < _HOT_ROW * (light[2:-2] - floor)
    hot &= light[2:-2] - floor > _PLAIN_ROW * sharp.noise
    if hot.any():
        cut = (
            profile_of_bins(replace(bins, precision=bins.precision * ~hot), trace_offset, fwhm)
            or cut
        )
    rises = {row: cut.rise(row) for row in cut.peaks()}
    return sorted(filter(rises.get, rises), key=lambda row: -rises[row])


def _lit_share(slit: Slit, star: FirstTrace, dim: float) -> float:
    """Return the share of the columns in which a star has over `dim` times its greatest light."""
    trace_offset, row = slit.trace_offset(star.path), int(star.row)
    reach = round(4 * star.fwhm + abs(trace_offset).max())
    bins = slit.median_bins(max(row - reach, 0), min(row + reach + 1, slit.shape[0]))
    offsets = bins.rows - star.row - trace_offset[bins.columns.astype(int), None]
    weight = bins.precision * (abs(offsets) < max(star.fwhm / 2, 1))
    light = (weight * (bins.data - np.median(bins.data, axis=1, keepdims=True))).sum(axis=1)
    sigmas = ratio(light, np.sqrt(weight.sum(axis=1)))
    sigmas *= np.sign(sigmas.sum())
    # Noise alone passes the test for `faint` in a third of the bins, so a star that is bright
    # enough gets the stricter one.
    faint = sigmas > min(sigmas.max() / 5, 0.5)
    clear = sigmas > max(min(sigmas.max() / 5, 2.5), dim * sigmas.max())
    return float(np.mean(faint if sigmas.max() < 10 else clear))


def _emission_lines(slit: Slit, fwhm: float, low: float, high: float) -> list[LineDetection]:
    """Return the emission lines between two rows that lie off the continua, clearest first."""
    lines, whole = [], slit.median_bins(0, slit.shape[0]).data
    brightest = np.quantile(whole.max(axis=1) - np.median(whole, axis=1), 0.8)
    for own, rows in _tiles(max(int(low), 0), min(int(high) + 1, slit.shape[0]), int(4 * fwhm)):
        cutout, bins = slit.cut(*rows), slit.median_bins(*rows)
        seen = bins.precision > 0
        light = (bins.data - masked_median(bins.data, seen)[:, None]) * seen
        light = np.repeat(median_filter(light, (_USUAL, 1)), np.diff(bins.bounds), axis=0)
        values = cutout.data - light
        values -= masked_median(values, cutout.good)[:, None]
        variance = cutout.variance + (_OWN_LINES * light) ** 2 + (_GHOSTS * brightest) ** 2
        pixels = ResidualPixels(values, variance, cutout.good, light)
        found = (replace(line, row=line.row + rows[0]) for line in detect_lines(pixels, fwhm))
        lines += [line for line in found if round(line.row) in own]
    return sorted(lines, key=lambda line: -line.sigmas)


def _tiles(low: int, high: int, margin: int) -> Iterator[tuple[range, tuple[int, int]]]:
    """Divide some rows into tiles. Yield each one's rows, and its bounds with a `margin`."""
    for first in range(low, high, PIECE):
        stop = min(first + PIECE, high)
        yield range(first, stop), (max(first - margin, low), min(stop + margin, high))


def _guided_by_lines(found: Survey, shape: tuple[int, int]) -> Survey:
    """Return the survey with a trace from emission lines, for a frame with no continuum.

    The lines of one source on a tilted trace lie in different rows, and so look like several
    sources. If one smooth trace runs through all of them, they are taken for one source.
    """
    lines, fwhm = found.lines, found.lines[0].fwhm
    x, y = np.array(sorted((line.column, line.row) for line in lines), float).T
    if (
        len(x) > 1
        and np.diff(x).min() >= _SAME_LINE
        and (abs(np.diff(y)) < STEEPEST * np.diff(x)).all()
    ):
        for terms in 2, 3:
            basis = polynomial_basis(x, shape[1])[:, :terms]
            fitted = np.linalg.lstsq(basis, y, rcond=None)[0]
            if abs(basis @ fitted - y).max() < fwhm / 2 and 0 <= fitted[0] < shape[0]:
                row, path = float(fitted[0]), np.pad(fitted[1:], (1, TERMS - terms))
                one = [replace(lines[0], row=row)]
                return Survey(FirstTrace(0, row, fwhm, path), [], one, joined=tuple(np.sort(y)))
    return replace(found, peaks=[], guide=FirstTrace(0, lines[0].row, fwhm, np.zeros(TERMS)))
