"""Sources that have emission lines and no continuum, and so make no ridge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from .._numerics.base.arrays import Floats
from .._numerics.base.polynomials import TERMS, polynomial_basis
from .._numerics.base.robust import masked_median
from .._numerics.base.slit import PIECE, Slit
from .._numerics.selection.emission_lines import (
    LineDetection,
    ResidualPixels,
    detect_lines,
    line_sources,
)
from .._numerics.selection.impostors import GHOSTS
from .._numerics.tracing.paths import STEEPEST_IN_LINES
from .._numerics.tracing.slit_ends import SlitEnds
from .._numerics.tracing.straightened import straighten
from .._numerics.tracing.tracer import USUAL_FWHM, FirstTrace
from .._numerics.tracing.windows import Window

_SAME_LINE = 4  # Two lines within this many columns are one wavelength, so of two sources.
_USUAL = 5  # The continuum is the median of this many bins, of which a line fills at most two.
_OWN_LINES = 1.0  # A star's own lines may be this bright, relative to its continuum.
_ON_SKY_LINES = 0.1  # A sky line may change along the slit by this share, as it leans or bends.
_SKY_CONTINUUM = 31  # It stands above the median of this many columns.
_SHOWS_SEEING = 50.0  # A trace with a lower signal-to-noise ratio may owe its width to flaws.
# A star with this signal-to-noise ratio shows where its light is under this share of its peak.
_SHOWS_BAND, _DARK = 100.0, 0.01
_WIDER = 1.8  # Such a trace is no star if it is this many times as wide as a line on it.
_BESIDE = 6.0  # The rows within this many FWHM of such a trace are searched for lines.


def lines_in(slit: Slit, window: Window, star: FirstTrace) -> list[LineDetection]:
    """Return the clearest line of each source in a `window` along a `star`, the clearest first."""
    fwhm, trace_offset = min(star.fwhm, 2 * USUAL_FWHM), slit.trace_offset(star.path)
    lines = _emission_lines(slit, window, trace_offset, fwhm)
    if not lines and star.snr < _SHOWS_SEEING:
        lines = _emission_lines(slit, window, trace_offset, 0.0)
    return line_sources(lines, trace_offset, fwhm)


def lines_on_false_trace(slit: Slit, star: FirstTrace) -> list[LineDetection]:
    """Return any emission lines that show a faint trace to be a flaw of the slit.

    A line cannot be narrower than the seeing, so a much wider trace under it is no star.
    """
    if star.snr >= _SHOWS_SEEING:
        return []
    reach = _BESIDE * min(star.fwhm, 2 * USUAL_FWHM)
    window = Window(0, star.row - reach, star.row + reach, SlitEnds(slit.shape[0]))
    lines = lines_in(slit, window, star)
    return [line for line in lines if abs(line.row - star.row) < star.fwhm > _WIDER * line.fwhm]


def in_band(slit: Slit, star: FirstTrace, lines: list[LineDetection]) -> list[LineDetection]:
    """Keep the `lines` that lie in columns where the spectrograph passes light.

    A bright `star` shows where that is. A spot beyond the end of its spectrum is a zero order or a
    reflection.
    """
    if not lines or star.snr < _SHOWS_BAND:
        return lines
    reach = _BESIDE * star.fwhm
    along = straighten(slit, star.row - reach, star.row + reach, slit.trace_offset(star.path))
    core = abs(along.rows - star.row) < star.fwhm
    light = along.light[:, core].mean(axis=1) - np.median(along.light, axis=1)
    # The median ignores the spot itself, and the maximum bridges a deep absorption band.
    light = maximum_filter1d(median_filter(light, _USUAL), _USUAL)
    levels = np.interp([line.column for line in lines], along.bins.columns, light)
    return [line for line, level in zip(lines, levels, strict=True) if level > _DARK * light.max()]


def trace_through(
    lines: list[LineDetection], shape: tuple[int, int]
) -> tuple[float, Floats] | None:
    """Return the row and path (term,) of one smooth trace through all the `lines`, if there is one.

    The lines of one source on a tilted trace lie in different rows, and so look like several
    sources.
    """
    x, y = np.array(sorted((line.column, line.row) for line in lines), float).T
    if (
        len(x) < 2
        or np.diff(x).min() < _SAME_LINE
        or (abs(np.diff(y)) > STEEPEST_IN_LINES * np.diff(x)).any()
    ):
        return None
    for terms in 2, 3:
        basis = polynomial_basis(x, shape[1])[:, :terms]
        fitted = np.linalg.lstsq(basis, y, rcond=None)[0]
        if abs(basis @ fitted - y).max() < lines[0].fwhm / 2 and 0 <= fitted[0] < shape[0]:
            return float(fitted[0]), np.pad(fitted[1:], (1, TERMS - terms))
    return None


def _emission_lines(
    slit: Slit, window: Window, trace_offset: Floats, fwhm: float
) -> list[LineDetection]:
    """Return the emission lines in a window that lie off the continua, the clearest first."""
    lines, span = [], window.rows(trace_offset)
    if span[0] >= span[1]:
        return []
    low, high = np.clip(window.ends.middle_rows, window.low, window.high)
    along = straighten(slit, low, high, trace_offset)
    continua = median_filter(along.light, (_USUAL, 1))
    continua -= np.median(continua, axis=1, keepdims=True)
    brightest = np.quantile(continua.max(axis=1), 0.8)
    bins = np.repeat(np.arange(len(continua)), np.diff(along.bins.bounds))[:, None]
    for own, rows in _tiles(*span, int(4 * fwhm)):
        cutout = slit.cut(*rows).within(window.contains(np.arange(*rows), trace_offset))
        level = np.arange(*rows) - trace_offset.round().astype(int)[:, None] - along.rows[0]
        light = continua[bins, level.clip(0, len(along.rows) - 1)]
        values = cutout.data - light
        sky = masked_median(values, cutout.good)
        values -= sky[:, None]
        variance = cutout.variance + (_OWN_LINES * light) ** 2 + (GHOSTS * brightest) ** 2
        variance += (_ON_SKY_LINES * (sky - median_filter(sky, _SKY_CONTINUUM)))[:, None] ** 2
        pixels = ResidualPixels(values, variance, cutout.good, light)
        found = (replace(line, row=line.row + rows[0]) for line in detect_lines(pixels, fwhm))
        lines += [line for line in found if round(line.row) in own]
    return sorted(lines, key=lambda line: -line.sigmas)


def _tiles(low: int, high: int, margin: int) -> Iterator[tuple[range, tuple[int, int]]]:
    """Divide some rows into tiles. Yield each one's rows, and its bounds with a `margin`."""
    for first in range(low, high, PIECE):
        stop = min(first + PIECE, high)
        yield range(first, stop), (max(first - margin, low), min(stop + margin, high))
