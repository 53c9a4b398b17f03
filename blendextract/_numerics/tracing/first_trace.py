"""A first, model-free look at one star: is it there, how wide is it, and where does it run?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import find_peaks

from ..base.arrays import Bools, Floats, ratio
from ..base.bins import Bins, shift_rows
from ..base.polynomials import TERMS
from ..base.slit import Slit
from ..profile.cores import FWHM_PER_SIGMA
from .following import DETECTED, follow
from .peaks import SURE, Peak, find_peak, leeway, sharpen
from .slit_profile import climb_in_bins

USUAL_FWHM = 4.0  # pixels, where no star shows it
_REACH = 48  # rows either side of the trace
_MIDDLE_SHARES = (1 / 16, 1 / 4, 1)  # of the columns, which are averaged until a star is sure
_BLOCKS = 8  # of columns, in which to look for a star that is dark in the middle
_STEEPEST = 0.1  # rows a column, between such a block and the position that was given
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
    """A star in the mean of the `used` (bin,) of some straightened bins."""

    bins: Bins
    used: Bools
    peak: Peak
    keep_lines: bool


def trace_star(
    slit: Slit, guesses: Sequence[float], guide: Floats | None = None, lines: bool = True
) -> FirstTrace:
    """Follow the clearest star near any of `guesses`. `guide` (term,) is the path to expect.

    With `lines`, a source without a continuum will do.
    """
    guide = np.zeros(TERMS) if guide is None else guide
    for seen in _sightings(slit, guesses, guide, lines):
        row, path, peak = _traced(slit, seen, guesses, guide)
        which = int(np.argmin(abs(np.subtract(guesses, row))))
        if abs(guesses[which] - row) <= leeway(peak.fwhm) + 1:
            return FirstTrace(which, row, peak.fwhm, path, peak.snr)
    raise NoStarError


def _sightings(
    slit: Slit, guesses: Sequence[float], guide: Floats, lines: bool
) -> Iterator[_Sighting]:
    """The clearest star at the guesses, by its continuum or its lines, and then one further off."""
    for keep_lines in (False, True)[: 1 + lines]:
        found = [_in_the_middle(slit, row, guesses, guide, keep_lines) for row in guesses]
        # A cut of the whole trace has more signal, but is blurred by its slope.
        best = max(found, key=lambda s: (min(s.peak.snr, SURE), -s.used.sum(), s.peak.snr))
        if best.peak.snr >= DETECTED and not (keep_lines and best.peak.fwhm <= 1):  # a hot pixel
            yield best
            break
    further = (_towards_the_ends(slit, row, guide) for row in guesses)
    yield from sorted(filter(None, further), key=lambda seen: -seen.peak.snr)[:1]


def _traced(
    slit: Slit, seen: _Sighting, guesses: Sequence[float], guide: Floats
) -> tuple[float, Floats, Peak]:
    """The row and path (term,) of a star, and its peak along that path.

    Bins and cuts that were made along another path are blurred, so they are made again until the
    path stands.
    """
    path = guide
    for _ in range(_MOST_ROUNDS):
        bins, peak = seen.bins, seen.peak
        cut, variance, _ = _mean_cut(bins, seen.used)
        row, bow = follow(bins, cut, variance, seen.used, peak, path - guide)
        change, path = bins.basis @ (guide + bow - path), guide + bow
        in_reach = abs(change).max() + min(4 * peak.fwhm, _REACH / 2) < _REACH
        sharp = abs(np.diff(change)).max(initial=0) < 1 and np.ptp(change[seen.used]) < peak.fwhm
        if in_reach and sharp:
            break
        again = _in_the_middle(slit, row, guesses, path, seen.keep_lines)
        if again.peak.snr < DETECTED:
            break
        seen = again
    return row, path, peak


def _straightened(slit: Slit, row: float, path: Floats, keep_lines: bool) -> Bins:
    """The median bins about a trace, each moved along the slit so that the trace is level."""
    climb = slit.climb(path)
    first = int(np.clip(round(row + climb.min()) - _REACH, 0, slit.shape[0] - 1))
    stop = int(np.clip(round(row + climb.max()) + _REACH + 1, first + 1, slit.shape[0]))
    bins = slit.median_bins(first, stop, keep_lines, climb)
    data, precision = bins.data.copy(), bins.precision.copy()
    # Masked rows are bridged, so that they do not look like structure.
    for index in np.flatnonzero((precision == 0).any(axis=1)):
        if (good := precision[index] > 0).any():
            for image in data, precision:
                image[index] = np.interp(bins.rows, bins.rows[good], image[index, good])
    offsets, sky = climb_in_bins(bins, climb), np.median(data, axis=1, keepdims=True)
    rows = np.clip(np.arange(stop - first) + offsets[:, None].round(), 0, stop - first - 1)
    precision = np.take_along_axis(precision, rows.astype(int), axis=1)
    return replace(bins, data=shift_rows(data - sky, offsets) + sky, precision=precision)


def _mean_cut(bins: Bins, used: Bools) -> tuple[Floats, Floats, float]:
    """The mean cut (row,) of the `used` (bin,) less its sky, its variance, and that sky."""
    weight = np.median(bins.precision[used], axis=1)
    weight = ratio(weight, weight.sum())
    sky = float(weight @ np.median(bins.data[used], axis=1))
    return weight @ bins.data[used] - sky, weight**2 @ ratio(1, bins.precision[used]), sky


def _peak_near(bins: Bins, used: Bools, row: float, others: Sequence[float]) -> Peak:
    """The star near a `row` in the `used` (bin,). There are also stars at the `others`."""
    cut, variance, sky = _mean_cut(bins, used)
    peak = find_peak(cut, variance, row - bins.first, np.subtract(others, bins.first), sky)
    return replace(peak, row=peak.row + bins.first)


def _in_the_middle(
    slit: Slit, row: float, guesses: Sequence[float], path: Floats, keep_lines: bool
) -> _Sighting:
    """The star near a `row`, in as few of the middle bins as make it sure."""
    bins = _straightened(slit, row, path, keep_lines)
    others = sorted(guesses, key=lambda guess: abs(guess - row))[1:]
    from_middle = abs(bins.columns / slit.shape[1] - 0.5)
    best = _Sighting(bins, from_middle < 1, Peak(0.0, row, 1.0, 1), keep_lines)
    for share in _MIDDLE_SHARES:
        used = from_middle <= max(share / 2, from_middle.min())
        peak = _peak_near(bins, used, row, others)
        if peak.snr > 1.3 * best.peak.snr:
            best = _Sighting(bins, used, peak, keep_lines)
        if best.peak.snr > SURE:  # more columns would only blur a sloping trace
            break
    return best


def _towards_the_ends(slit: Slit, row: float, path: Floats) -> _Sighting | None:
    """The star nearest to a `row` in the innermost block of columns that has one."""
    bins, columns = _straightened(slit, row, path, False), slit.shape[1]
    blocks = bins.columns * _BLOCKS // columns
    for block in sorted(set(blocks), key=lambda block: abs(block - (_BLOCKS - 1) / 2)):
        used = blocks == block
        response, noise = sharpen(*_mean_cut(bins, used)[:2], USUAL_FWHM / FWHM_PER_SIGMA)
        rows = bins.rows[find_peaks(response, height=DETECTED * noise)[0]]
        rows = rows[abs(rows - row) < _STEEPEST * abs(bins.columns[used] - columns / 2).max()]
        if rows.size:
            peak = _peak_near(bins, used, rows[abs(rows - row).argmin()], [])
            if peak.snr >= DETECTED:
                return _Sighting(bins, used, peak, False)
    return None
