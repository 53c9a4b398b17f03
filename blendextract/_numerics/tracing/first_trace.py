"""A first, model-free look at one star: is it there, how wide is it, and where does it run?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.bins import Bins, shift_rows
from ..base.polynomials import TERMS, smooth
from ..base.slit import Slit
from ..profile.cores import FWHM_PER_SIGMA
from .peaks import SURE, Peak, find_peak, leeway, sharpen

_FIRST_REACH = 48  # rows either side
_DETECTED = 6.0  # sigma, for a star to be there
_FOLLOWED = 4.0  # sigma, for it to be placed in one step along its trace
USUAL_FWHM = 4.0  # pixels, where no star shows it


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


def trace_star(
    slit: Slit, guesses: Sequence[float], guide: Floats | None = None, lines: bool = True
) -> FirstTrace:
    """Follow the clearest star near any of `guesses`. `guide` (term,) is the path to expect.

    With `lines`, a source without a continuum will do.
    """
    guide = np.zeros(TERMS) if guide is None else guide
    for keep_lines in (False, True)[: 1 + lines]:
        peaks = [
            _peak_near(slit, guesses, i, _FIRST_REACH, guide, keep_lines)
            for i in range(len(guesses))
        ]
        # A cut of the whole trace has more signal, but is blurred by its tilt.
        ranks = [(min(peak.snr, SURE), -peak.share, peak.snr) for _, peak in peaks]
        which = ranks.index(max(ranks))
        bins, peak = peaks[which]
        if peak.snr >= _DETECTED and not (keep_lines and peak.fwhm <= 1):  # a hot pixel
            break
    else:
        raise NoStarError

    reach = _FIRST_REACH
    while True:
        row, path = _follow(bins, peak, guide, _expected(slit, bins, guide))
        extent = abs(_expected(slit, bins, path)).max() + 4 * peak.fwhm
        if extent < reach or len(bins.rows) == slit.shape[0]:
            which = int(np.argmin(abs(np.subtract(guesses, row))))
            if abs(guesses[which] - row) > leeway(peak.fwhm) + 1:
                raise NoStarError
            return FirstTrace(which, row, peak.fwhm, path, peak.snr)
        reach *= 3
        bins, wider = _peak_near(slit, guesses, which, reach, guide, keep_lines)
        peak = wider if wider.snr >= _DETECTED else peak


def _peak_near(
    slit: Slit,
    guesses: Sequence[float],
    which: int,
    reach: int,
    guide: Floats,
    keep_lines: bool,
) -> tuple[Bins, Peak]:
    """The sky-free bins about one guess, and its star in the mean cut of the middle ones.

    More bins are averaged, along the `guide`, until the star is sure.
    """
    rows, columns = slit.shape
    guess, others = guesses[which], np.delete(np.asarray(guesses, float), which)
    first, stop = max(round(guess) - reach, 0), min(round(guess) + reach + 1, rows)
    bins = _without_gaps(slit.median_bins(first, stop, keep_lines))
    sky = np.median(bins.data, axis=1)
    bins = replace(bins, data=bins.data - sky[:, None])
    data = shift_rows(bins.data, _expected(slit, bins, guide))
    weight = np.median(bins.precision, axis=1)
    from_middle = abs(bins.columns / columns - 0.5)
    best = Peak(0.0, guess, 1.0, 1)
    for share in 1 / 16, 1 / 4, 1:
        used = weight * (from_middle <= max(share / 2, from_middle.min()))
        if used.any():
            variance = ratio(used**2 @ ratio(1, bins.precision), used.sum() ** 2)
            cut, level = used @ data / used.sum(), used @ sky / used.sum()
            peak = find_peak(cut, variance, guess - bins.first, others - bins.first, level)
            best = replace(peak, share=share) if peak.snr > 1.3 * best.snr else best
        if best.snr > SURE:  # more columns would only blur a tilted trace
            break
    return bins, replace(best, row=best.row + bins.first)


def _expected(slit: Slit, bins: Bins, path: Floats) -> Floats:
    """The climb (bin,) of a trace on a `path`."""
    return bins.basis @ path + slit.jumps[bins.columns.astype(int)]


def _without_gaps(bins: Bins) -> Bins:
    """Bridge masked rows so that they do not look like structure."""
    data, precision = bins.data.copy(), bins.precision.copy()
    for index in np.flatnonzero((precision == 0).any(axis=1)):
        if (good := precision[index] > 0).any():
            for image in data, precision:
                image[index] = np.interp(bins.rows, bins.rows[good], image[index, good])
    return replace(bins, data=data, precision=precision)


def _follow(bins: Bins, peak: Peak, guide: Floats, expected: Floats) -> tuple[float, Floats]:
    """Row and path (term,): walk outward from the middle, peak to peak, and smooth the result.

    The walk is relative to the `guide`, whose climb (bin,) is `expected`.
    """
    sigma = max(peak.fwhm / FWHM_PER_SIGMA, 0.8)
    data = shift_rows(peak.sign * bins.data, expected)
    response, noise = sharpen(data, ratio(1, bins.precision), sigma)
    start = peak.row - bins.first

    # A faint star needs several bins for each step.
    near = abs(np.arange(data.shape[1]) - start) <= peak.fwhm / 2
    at_start = ratio(response, noise)[:, near].mean(axis=1)
    # A steep trace is at its starting row only in the middle.
    typical = max(
        np.percentile(at_start, 70), np.median(at_start[max(len(data) // 2 - 1, 0) :][:3])
    )
    run = int(np.clip((_DETECTED / max(typical, 0.1)) ** 2, 1, max(len(data) // 6, 1)))
    starts = np.arange(0, len(data), run)
    response, noise = np.add.reduceat(response, starts), np.add.reduceat(noise**2, starts) ** 0.5
    basis = np.add.reduceat(bins.basis, starts) / np.diff(starts, append=len(data))[:, None]

    middle = int(abs(basis[:, 1]).argmin())
    found: dict[int, tuple[float, float]] = {}
    for steps in range(middle, len(starts)), range(middle, -1, -1):
        trail: list[tuple[int, float]] = []
        for step in steps:
            centre, reach = start, max(2.0, 0.6 * peak.fwhm)
            if trail:
                (old_step, old_row), (last_step, centre) = trail[-5:][0], trail[-1]
                if abs(last_step - old_step) > 1:
                    centre += (centre - old_row) / (last_step - old_step) * (step - last_step)
            if seen := _nearby_peak(response[step], noise[step], centre, reach):
                trail.append((step, seen[0]))
                found[step] = (seen[0], sigma * max(2 / seen[1], 0.03))
    if not found:
        return peak.row, guide
    rows, errors = np.array(list(found.values())).T
    path = smooth(basis[list(found)], rows, errors, max_order=4)
    return bins.first + path[0], guide + path * (np.arange(TERMS) > 0)


def _nearby_peak(
    response: Floats, noise: Floats, centre: float, reach: float
) -> tuple[float, float] | None:
    """Row and signal-to-noise of the highest point within reach, if that is a clear peak."""
    first = max(round(centre - reach), 1)
    stop = min(round(centre + reach) + 1, len(response) - 1)
    if first >= stop:
        return None
    row = first + int(response[first:stop].argmax())
    left, top, right = response[row - 1 : row + 2].tolist()
    if top <= max(left, right, _FOLLOWED * noise[row]) or noise[row] == 0:
        return None
    return row + (right - left) / (2 * (2 * top - left - right)), top / noise[row]
