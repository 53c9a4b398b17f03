"""A first, model-free look at one star: is it there, how wide is it, and where does it run?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import find_peaks

from ..base.arrays import Bools, Floats, ratio
from ..base.bins import Bins, shift_rows, sky_light
from ..base.polynomials import TERMS
from ..base.robust import quantile
from ..base.slit import Slit
from ..profile.cores import FWHM_PER_SIGMA
from .following import DETECTED, blend_response, follow
from .peaks import SURE, Peak, find_peak, leeway
from .slit_ends import short_slit
from .slit_profile import trace_offset_in_bins

USUAL_FWHM = 4.0  # pixels, where no star shows it
_REACH = 48  # rows either side of the trace
_MIDDLE_SHARES = (1 / 16, 1 / 4, 1)  # fractions of the columns to average, until a star is certain
_LEAST_BINS = 3  # so that the others can outvote one bad bin
_LEAST_COLUMNS = 64  # few lines or cosmic rays fill half as many
_MOST_IN_BIN = 2.0  # sigma above twice the median light, so that one bin cannot pass for a star
_SKY_ON_SHORT_SLIT = 0.3  # the sky's quantile among its rows; low, since stars light many
_NARROW_FWHM = 3.0  # pixels: a filter that resolves most pairs, and still detects wider stars
_STEEPEST = 0.1  # rows per column, between the given position and where the star is first seen
_MOST_ROUNDS = 6  # each can follow a bowed trace a further `_REACH`


class NoStarError(ValueError):
    """Nothing stands above the noise near a position."""


@dataclass(frozen=True)
class FirstTrace:
    """A star's place, width and trace, good enough to start a fit from."""

    which: int  # the guess that had the clearest star
    row: float
    fwhm: float
    path: Floats  # (term,)
    snr: float = 0.0


@dataclass(frozen=True)
class _Sighting:
    """A detection of a star in the mean of those straightened bins that are `used` (bin,)."""

    bins: Bins
    used: Bools
    peak: Peak
    keep_lines: bool
    which: int  # the guess that it is taken for


def trace_star(
    slit: Slit, guesses: Sequence[float], guide: Floats | None = None, lines: bool = True
) -> FirstTrace:
    """Follow the clearest star near any of `guesses`. `guide` (term,) is the path to expect.

    With `lines`, a source that has only emission lines is accepted too.
    """
    guide = np.zeros(TERMS) if guide is None else guide
    for seen in _sightings(slit, guesses, guide, lines):
        row, path, peak = _traced(slit, seen, guesses, guide)
        which = int(np.argmin(abs(np.subtract(guesses, row))))
        if abs(guesses[which] - row) <= leeway(peak.fwhm) + 1:
            # All the columns give a far steadier width than the few that the star was seen in.
            bins = _straightened(slit, row, path, seen.keep_lines)
            whole = _peak_near(bins, np.ones(len(bins.data), bool), row, guesses, seen.keep_lines)
            clearest = max(peak, whole, key=lambda each: each.snr)
            return FirstTrace(which, row, clearest.fwhm, path, peak.snr)
    raise NoStarError


def _sightings(
    slit: Slit, guesses: Sequence[float], guide: Floats, lines: bool
) -> Iterator[_Sighting]:
    """Yield detections to try in turn: in the middle columns, elsewhere, and in lines alone."""

    def clearest(keep_lines: bool) -> _Sighting:
        found = [_in_the_middle(slit, guesses, i, guide, keep_lines) for i in range(len(guesses))]
        # A cut of the whole trace has more signal, but is blurred by its slope.
        return max(found, key=lambda s: (min(s.peak.snr, SURE), -s.used.sum(), s.peak.snr))

    seen = clearest(False)
    if seen.peak.snr >= DETECTED and not seen.used.all():
        yield seen
    others = [seen] if seen.peak.snr >= DETECTED and seen.used.all() else []
    others += filter(None, [_towards_the_ends(slit, guesses, seen.which, guide)])
    yield from sorted(others, key=lambda each: -each.peak.snr)
    # A peak that is one pixel wide is a hot pixel.
    if lines and (seen := clearest(True)).peak.snr >= DETECTED and seen.peak.fwhm > 1:
        yield seen


def _traced(
    slit: Slit, seen: _Sighting, guesses: Sequence[float], guide: Floats
) -> tuple[float, Floats, Peak]:
    """Trace a detected star, and return its row, its path (term,) and its peak along that path.

    Bins that were straightened along a wrong path are blurred, so they are made again until the
    path no longer changes.
    """
    path = guide
    for _ in range(_MOST_ROUNDS):
        bins, peak, used = seen.bins, seen.peak, seen.used
        row, bow = follow(
            bins, used, peak, _blend(seen, guesses), path - guide, guesses[seen.which]
        )
        change, path = bins.basis @ (guide + bow - path), guide + bow
        in_reach = abs(change).max() + min(4 * peak.fwhm, _REACH / 2) < _REACH
        if in_reach and max(abs(np.diff(change)).max(initial=0), np.ptp(change[used])) < 1:
            break
        bins = _straightened(slit, row, path, seen.keep_lines)
        again = _peak_near(bins, used, row, guesses, seen.keep_lines)
        if again.snr < DETECTED:
            break
        seen = replace(seen, bins=bins, peak=again)
    return row, path, peak


def _blend(seen: _Sighting, guesses: Sequence[float]) -> Floats:
    """Return the offsets in rows from a detected star to the guesses and other obvious stars."""
    peak, guessed = seen.peak, np.subtract(guesses, guesses[seen.which], dtype=float)
    response = _response(seen.bins, seen.used, peak)
    plain = seen.bins.rows[find_peaks(response, height=DETECTED)[0]] - peak.row
    return np.r_[guessed, plain[abs(plain[:, None] - guessed).min(axis=1) > peak.fwhm / 2]]


def _response(bins: Bins, used: Bools, star: Peak) -> Floats:
    """Filter the mean of the `used` bins to match a `star`; return the response (row,) in sigma."""
    cut, variance, _ = _mean_cut(bins, used, star.row)
    sigma = star.fwhm / FWHM_PER_SIGMA
    return blend_response(star.sign * cut[None], variance[None], sigma, {0: 1})[0]


def _straightened(slit: Slit, row: float, path: Floats, keep_lines: bool) -> Bins:
    """The median bins about a trace, each moved along the slit so that the trace is level."""
    trace_offset = slit.trace_offset(path)
    first = int(np.clip(round(row + trace_offset.min()) - _REACH, 0, slit.shape[0] - 1))
    stop = int(np.clip(round(row + trace_offset.max()) + _REACH + 1, first + 1, slit.shape[0]))
    bins = slit.median_bins(first, stop, keep_lines, trace_offset)
    data, precision = bins.data.copy(), bins.precision.copy()
    # Masked rows are bridged, so that they do not look like structure.
    for index in np.flatnonzero((precision == 0).any(axis=1)):
        if (good := precision[index] > 0).any():
            for image in data, precision:
                image[index] = np.interp(bins.rows, bins.rows[good], image[index, good])
    offsets, sky = trace_offset_in_bins(bins, trace_offset), np.median(data, axis=1, keepdims=True)
    rows = np.clip(np.arange(stop - first) + offsets[:, None].round(), 0, stop - first - 1)
    precision = np.take_along_axis(precision, rows.astype(int), axis=1)
    return replace(bins, data=shift_rows(data - sky, offsets) + sky, precision=precision)


def _mean_cut(
    bins: Bins, used: Bools, row: float, keep_lines: bool = False
) -> tuple[Floats, Floats, float]:
    """Return the mean cut (row,) of the `used` bins minus the sky, its variance, and that sky.

    The sky is that of the part of the slit around `row`. A line or a long cosmic ray can fill a
    bin, so bins are clipped to about twice the median light unless `keep_lines` is set.
    """
    weight, variance = np.median(bins.precision[used], axis=1), ratio(1, bins.precision[used])
    weight, sky = ratio(weight, weight.sum()), np.median(bins.data[used], axis=1)
    light = bins.data[used] - sky[:, None]
    if not keep_lines:
        usual = np.median(light[weight > 0] if weight.any() else light, axis=0)
        light = np.minimum(light, usual + abs(usual) + _MOST_IN_BIN * np.sqrt(variance))
    # On a short slit most rows are dark, and the slit itself would pass for a wide star.
    cut = weight @ light
    lit = short_slit(cut, bins.rows, row, _NARROW_FWHM)
    level = 0.0 if lit.all() else quantile(cut[lit], _SKY_ON_SHORT_SLIT)
    return (cut - level) * lit, weight**2 @ variance, float(weight @ sky_light(bins)[used]) + level


def _peak_near(
    bins: Bins, used: Bools, row: float, guesses: Sequence[float], keep_lines: bool
) -> Peak:
    """Find the star near `row` in the `used` bins. The other `guesses` are other stars."""
    cut, variance, sky = _mean_cut(bins, used, row, keep_lines)
    others = np.array(sorted(guesses, key=lambda guess: abs(guess - row))[1:])
    peak = find_peak(cut, variance, row - bins.first, others - bins.first, sky)
    return replace(peak, row=peak.row + bins.first)


def _least_bins(bins: Bins) -> int:
    """Return the number of bins that it takes to tell a star from a line or a cosmic ray."""
    return max(_LEAST_BINS, round(_LEAST_COLUMNS / np.diff(bins.bounds).mean()))


def _in_the_middle(
    slit: Slit, guesses: Sequence[float], which: int, path: Floats, keep_lines: bool
) -> _Sighting:
    """Find the star near one guess, in as few of the middle bins as make it certain."""
    row = guesses[which]
    bins = _straightened(slit, row, path, keep_lines)
    from_middle = abs(bins.columns / slit.shape[1] - 0.5)
    least = np.sort(from_middle)[: _least_bins(bins)][-1]
    best = _Sighting(bins, from_middle < 1, Peak(0.0, row, 1.0, 1), keep_lines, which)
    for share in _MIDDLE_SHARES:
        used = from_middle <= max(share / 2, least)
        peak = _peak_near(bins, used, row, guesses, keep_lines)
        if peak.snr > 1.3 * best.peak.snr:
            best = replace(best, used=used, peak=peak)
        if best.peak.snr > SURE:  # more columns would only blur a sloping trace
            break
    return best


def _towards_the_ends(
    slit: Slit, guesses: Sequence[float], which: int, path: Floats
) -> _Sighting | None:
    """Find a star that is dark in the middle columns, in the bins where its blend is brightest.

    The trace may lie at another row there. So the guesses are slid along the slit together, to
    where they collect the most light.
    """
    row, offsets = guesses[which], np.subtract(guesses, guesses[which])
    bins, columns = _straightened(slit, row, path, False), slit.shape[1]
    star, best, most = Peak(0.0, row, _NARROW_FWHM, 1), None, np.log(2)
    count, index = _least_bins(bins), np.arange(len(bins.data))
    for first in range(0, len(index) - count + 1, _LEAST_BINS):
        used = (index >= first) & (index < first + count)
        response = np.log1p(_response(bins, used, star) / DETECTED)
        # The logarithm lets a faint star count too, where the bright one would fit either guess.
        light = sum(np.interp(bins.rows + offset, bins.rows, response, 0, 0) for offset in offsets)
        reach = _STEEPEST * abs(bins.columns[used] - columns / 2).max()
        light = light * np.maximum(1 - ((bins.rows - row) / reach) ** 2, 0)
        if light.max() > most:
            rows = bins.rows[light.argmax()] + offsets
            which = int(np.interp(rows, bins.rows, response, 0, 0).argmax())
            most, best = light.max(), (used, rows, which)
    if best is None:
        return None
    used, rows, which = best
    peak = _peak_near(bins, used, rows[which], rows.tolist(), False)
    return _Sighting(bins, used, peak, False, which) if peak.snr >= DETECTED else None
