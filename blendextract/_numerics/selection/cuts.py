"""Average a window into a few bins of columns, so that a trial fit takes milliseconds.

A *cut* is the light along the slit in one such bin. The continuum gets about eight, and each
emission line that has no continuum gets one of its own. They are fitted like any other bins, with
the same sky and the same errors (``fit.binned_fit``).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import Bins, even_bounds, sky_light
from ..base.gaps import find_gaps
from ..base.inputs import Source
from ..base.robust import masked_median, median_of_three
from ..columns.model_error import ModelError, Residuals
from ..fit.binned_strip import BinnedStrip
from ..fit.strip import Strip
from ..profile.cores import FWHM_PER_SIGMA
from ..tracing.ridges import SLIT_FLAWS
from .emission_lines import LINE_COLUMNS, LineDetection

BINS = 8  # This is enough to show a source's colour.
_USUAL = 5  # The running median spans this many bins, of which a cosmic ray spoils at most two.
_OWN_CHANGE = 0.5  # A star's spectrum seldom changes by more than this share between bins.
# A larger error of the profile would hide the very sources that cause it. Only a line may have one.
_MOST_ERROR = 0.01
_PATTERN = 0.2  # A detector's own pattern seldom exceeds this share of one pixel's noise.
_NOISE_ALONE = 3.0  # Noise alone seldom exceeds this many sigma.


@dataclass(frozen=True)
class _Scattered(Bins):
    """Bins that do not lie end to end. Their `bounds` are those of the whole spectrum."""

    middles: Floats

    @cached_property
    def columns(self) -> Floats:
        return self.middles


@dataclass(frozen=True, eq=False, kw_only=True)
class Cuts(BinnedStrip):
    """The cuts of one window."""

    widths: Floats  # (bin,): the number of columns in each
    in_line: Bools  # (bin,): true for the bins of emission lines
    sky_light: Floats  # (bin,): the sky without any bias
    sky_error: Floats  # (bin, row)
    seen: tuple[float, ...] = ()  # the rows of the peaks and lines that the first look saw
    plain: tuple[float, ...] = ()  # the rows of the ridges that are plain to the eye

    def uneven(self, fwhm: float) -> Floats:
        return self.sky_error

    def measured_error(
        self, bins: Residuals, unknown: Floats, fwhm: float
    ) -> tuple[ModelError, Floats]:
        """Measure the errors so that a missing source does not hide in those that it causes.

        The highest place of the sky is left out, and no error is more than a real frame's.
        """
        blank = bins.good & (bins.light**2 < _NOISE_ALONE**2 * bins.variance)
        sigmas = self.straight(blank * bins.values / np.sqrt(bins.variance)).sum(axis=0)
        highest = uniform_filter1d(sigmas, max(round(fwhm), 1)).argmax()
        offset = self.strip.trace_offset[self.bins.columns.astype(int), None]
        spared = blank & (abs(np.arange(len(sigmas)) - offset - highest) < fwhm)
        error, each = super().measured_error(replace(bins, good=bins.good & ~spared), unknown, fwhm)
        most = np.hypot(SLIT_FLAWS * self.sky_light.mean(), _PATTERN * self.strip.typical_noise)
        error = replace(error, sky_residual=min(error.sky_residual, float(most)))
        return error, np.where(self.in_line, each, np.minimum(each, _MOST_ERROR))

    def mean(self, spectrum: Floats) -> float:
        """Return the mean of a `spectrum` (bin,) over all columns."""
        return float(self.widths @ spectrum / len(self.strip.trace_offset))

    def placed(self, source: Source, row: float) -> Source:
        """Return a source at a `row`, or at the nearest one that belongs to this window."""
        window = self.strip.window
        return replace(source, row=float(np.clip(row, window.low, np.nextafter(window.high, 0))))

    def straight(self, image: Floats) -> Floats:
        """Straighten the trace in an `image` (bin, row), by moving each bin by whole rows."""
        offset = self.strip.trace_offset[self.bins.columns.astype(int)]
        return _moved(image, offset.round().astype(int))

    def height(self, row: float) -> float:
        """Return the mean light at a `row` of the middle column, above the median row's."""
        return float(np.interp(row, self.bins.rows, self.straight(self.bins.data).mean(axis=0)))


@dataclass(frozen=True)
class _Part:
    """Some of a window's cuts. Images are (bin, row), and the rest (bin,)."""

    columns: Floats
    widths: Floats
    light: Floats
    precision: Floats
    uneven: Floats
    shift: Floats  # of the trace, from its row at the bin's column
    smear: Floats  # the variance of the trace's row within the bin


def make_cuts(
    strip: Strip, fwhm: float, lines: Sequence[LineDetection] = (), continuum: bool = True
) -> Cuts:
    """Return a window's cuts, for the `continuum` and for each of the `lines`, with no members."""
    parts = [_of_continuum(strip, fwhm)] if continuum else []
    parts += [_of_line(strip, fwhm, line) for line in lines]
    own = _Part(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(_Part)))
    whole = np.array([0, len(strip.trace_offset)])
    bins = _Scattered(whole, strip.span[0], own.light, own.precision, own.columns)
    widening = np.log1p(own.smear * (FWHM_PER_SIGMA / fwhm) ** 2) / 2
    in_line = np.arange(len(own.columns)) >= len(own.columns) - len(lines)
    return Cuts(
        strip,
        bins,
        members=[],
        sky=strip.sky_level(own.columns),
        curves=strip.curves_at(own.columns.astype(int)),
        weight=own.precision,
        offsets=np.column_stack([own.shift, widening, 0 * widening]),
        widths=own.widths,
        in_line=in_line,
        sky_light=np.interp(own.columns, strip.bins.columns, sky_light(strip.bins)),
        sky_error=own.uneven,
    )


def _of_continuum(strip: Strip, fwhm: float) -> _Part:
    """Return the continuum's cuts, each a weighted mean of a run of the window's median bins.

    The bins of a run are aligned on the trace by whole rows. That needs no interpolation, so the
    noise stays independent and a sharp star stays sharp.
    """
    bins, offset = strip.median_bins, strip.trace_offset
    gaps = np.searchsorted(bins.columns, find_gaps(strip.good))
    bounds = np.union1d(even_bounds(len(bins.data), BINS), gaps)
    run = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    own = np.interp(bins.columns, np.arange(len(offset)), offset)
    middle = (np.bincount(run, own) / np.diff(bounds))[run]
    moves, runs = (own - middle).round().astype(int), middle.round().astype(int)

    seen = (bins.precision > 0) & strip.inside[bins.columns.astype(int)]
    light = _moved((bins.data - masked_median(bins.data, seen)[:, None]) * seen, moves)
    variance = _moved(ratio(1.0 * seen, bins.precision), moves)
    seen = variance > 0

    # Light in only one or two median bins is a cosmic ray, a ghost or a line, and is clipped.
    usual = _moved(median_filter(_moved(light, runs), (_USUAL, 1), mode="mirror"), -runs)
    allowed = _OWN_CHANGE * maximum_filter1d(abs(usual), 3) + _NOISE_ALONE * np.sqrt(variance)
    clipped = np.clip(light, usual - allowed, usual + allowed)
    variance += np.minimum(abs(light - clipped), _NOISE_ALONE * allowed) ** 2

    # All rows of a cut must weight the bins alike, or a star's spectrum would distort its profile.
    members = run == np.arange(len(bounds) - 1)[:, None]
    weight = (
        members * masked_median(ratio(1, variance), seen) * ratio(seen.mean(1), seen.mean()) ** 4
    )
    kept = weight.any(axis=1) | (not weight.any())
    weight = ratio(weight, weight.sum(axis=1, keepdims=True))[kept]
    variance = weight**2 @ (variance * seen) + (weight @ (abs(usual) * ~seen)) ** 2
    columns, place = weight @ bins.columns, weight @ (own - moves)
    rise = offset[bins.bounds[1:] - 1] - offset[bins.bounds[:-1]]
    return _Part(
        columns=columns,
        widths=(members @ np.diff(bins.bounds))[kept],
        light=weight @ (clipped * seen),
        precision=ratio(1.0 * (weight @ seen > 0.5), variance),
        uneven=weight @ (strip.pattern.uneven(bins.bounds, fwhm) + 0 * light),
        shift=place - np.interp(columns, np.arange(len(offset)), offset),
        smear=weight @ ((own - moves) ** 2 + np.minimum(rise**2, 1) / 12) - place**2,
    )


def _moved(image: Floats, moves: Ints) -> Floats:
    """Return an `image` (bin, row) with each bin moved down by whole rows, and 0 beyond it."""
    wanted = np.arange(image.shape[1]) + moves[:, None]
    there = wanted.clip(0, image.shape[1] - 1)
    return np.take_along_axis(image, there, 1) * (there == wanted)


def _of_line(strip: Strip, fwhm: float, line: LineDetection) -> _Part:
    """Return the mean cut through an emission line, without cosmic rays in single columns."""
    first, cutout = max(line.column - LINE_COLUMNS // 2, 0), strip.cutout
    columns = slice(first, first + LINE_COLUMNS)
    data, good = (cutout.data - strip.pattern.image)[columns], strip.good[columns]
    light = median_of_three((data - masked_median(data, good)[:, None]) * good).mean(axis=0)
    precision = (1 / cutout.variance[columns]).sum(axis=0) * good.all(axis=0)
    bounds = np.array([first, first + len(data)])
    return _Part(
        columns=np.array([bounds.mean() - 0.5]),
        widths=np.diff(bounds),
        light=light[None],
        precision=precision[None],
        uneven=strip.pattern.uneven(bounds, fwhm) + 0 * light,
        shift=np.zeros(1),
        smear=np.array([strip.trace_offset[columns].var()]),
    )
