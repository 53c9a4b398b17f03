"""A first, model-free look at one star: is it there, how wide is it, and where does it run?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .arrays import FWHM_PER_SIGMA, Floats, ratio
from .bins import Bins, median_bins
from .plan import Pixels
from .polynomials import TERMS, smooth

_FIRST_REACH = 48  # rows either side
_DETECTED = 6.0
_FOLLOWED = 4.0
_SURE = 25.0  # with this signal-to-noise, more columns would only blur a tilted trace


class NoStarError(ValueError):
    """Nothing stands above the noise near a position."""


@dataclass(frozen=True)
class Sighting:
    which: int  # the guess that had the clearest star
    row: float
    fwhm: float
    path: Floats  # coefficients of the trace's climb from the middle column
    snr: float = 0.0


@dataclass(frozen=True)
class _Peak:
    snr: float
    row: float
    fwhm: float
    sign: int


def scouting_bin_size(columns: int) -> int:
    return max(columns // 48, min(columns // 4, 9), 1)


def scout(pixels: Pixels, guesses: Sequence[float], guide: Floats | None = None) -> Sighting:
    """Follow the clearest star near any of `guesses`. `guide` is the path to expect."""
    guide = np.zeros(TERMS) if guide is None else guide
    for keep_lines in False, True:
        looks = [_look(pixels, row, _FIRST_REACH, guide, keep_lines) for row in guesses]
        which = int(np.argmax([peak.snr for _, peak in looks]))
        bins, peak = looks[which]
        if peak.snr >= _DETECTED:
            break
    else:
        raise NoStarError

    reach = _FIRST_REACH
    while True:
        row, path = _follow(bins, peak, guide)
        extent = abs(bins.basis @ path).max() + 4 * peak.fwhm
        if extent < reach or len(bins.rows) == pixels.shape[0]:
            return Sighting(which, row, peak.fwhm, path, peak.snr)
        reach *= 3
        bins, wider = _look(pixels, guesses[which], reach, guide, keep_lines)
        peak = wider if wider.snr >= _DETECTED else peak


def _look(
    pixels: Pixels, guess: float, reach: int, guide: Floats, keep_lines: bool
) -> tuple[Bins, _Peak]:
    rows, columns = pixels.shape
    cutout = pixels.cut(max(round(guess) - reach, 0), min(round(guess) + reach + 1, rows))
    bins = median_bins(cutout, cutout.good, scouting_bin_size(columns), keep_lines)
    _fill_gaps(bins)
    path = bins.basis @ guide
    data = bins.straighten(bins.data, path)
    weight = np.median(bins.precision, axis=1)
    from_middle = abs(bins.columns / columns - 0.5)
    best = _Peak(0.0, guess, 1.0, 1)
    for share in 1 / 16, 1 / 4, 1:
        used = weight * (from_middle <= max(share / 2, from_middle.min()))
        if used.any():
            variance = ratio(used**2 @ ratio(1, bins.precision), used.sum() ** 2)
            peak = _find_peak(used @ data / used.sum(), variance, guess - bins.first)
            best = peak if peak.snr > 1.3 * best.snr else best
        if best.snr > _SURE:
            break
    return bins, _Peak(best.snr, best.row + bins.first, best.fwhm, best.sign)


def _fill_gaps(bins: Bins) -> None:
    """Take out the sky level, and bridge masked rows so that they do not look like structure."""
    for data, precision in zip(bins.data, bins.precision, strict=True):
        good = precision > 0
        if good.any() and not good.all():
            data[:] = np.interp(bins.rows, bins.rows[good], data[good])
            precision[:] = np.interp(bins.rows, bins.rows[good], precision[good])
    bins.data -= np.median(bins.data, axis=1, keepdims=True)


def _sharpen(data: Floats, variance: Floats, sigma: float) -> tuple[Floats, Floats]:
    """A star-sized filter that ignores smooth sky: its response, and the noise in that."""
    response = gaussian_filter1d(data, sigma) - gaussian_filter1d(data, 3 * sigma)
    return response, np.sqrt(0.124 / sigma * gaussian_filter1d(variance, sigma))


def _find_peak(profile: Floats, variance: Floats, guess: float) -> _Peak:
    best = _Peak(0.0, guess, 1.0, 1)
    rows = np.arange(len(profile))
    for sigma in 0.8, 1.6, 3.2, 6.4:
        response, noise = _sharpen(profile, variance, sigma)
        smoothed = gaussian_filter1d(profile, sigma)
        for sign in 1, -1:
            # The filter rings beside a bright star, so the profile itself must have the peak.
            height = np.pad(sign * smoothed, 1, constant_values=-np.inf)
            is_peak = (height[1:-1] >= np.maximum(height[:-2], height[2:])) & (height[1:-1] > 0)
            snr = np.minimum(ratio(sign * response, noise), ratio(sign * smoothed, noise))
            snr *= is_peak & (abs(rows - guess) <= max(3, 1.2 * sigma))
            row = int(snr.argmax())
            if snr[row] > best.snr * (1 if sign == best.sign else 2 if sign < 0 else 0.5):
                blur = sigma / 2 if snr[row] < _SURE else 0.3
                fwhm = _width(sign * gaussian_filter1d(profile, blur), row, sigma)
                fwhm = np.sqrt(max(fwhm**2 - (FWHM_PER_SIGMA * blur) ** 2 - 0.4, 1))
                best = _Peak(float(snr[row]), row, float(fwhm), sign)
    return best


def _width(profile: Floats, row: int, sigma: float) -> float:
    """Width at half height, with one side cut short where a neighbour holds it up."""
    near = slice(max(row - int(sigma) - 1, 0), row + int(sigma) + 2)
    top = near.start + int(profile[near].argmax())
    half = profile[top] / 2
    sides = []
    for side in profile[top:], profile[top::-1]:
        below = np.flatnonzero(side < half)
        if below.size and below[0] > 0:
            i = below[0]
            sides.append(i - (half - side[i]) / (side[i - 1] - side[i]))
    return float(min(sum(sides), 3 * min(sides)) if len(sides) == 2 else 2 * sum(sides) or sigma)


def _follow(bins: Bins, peak: _Peak, guide: Floats) -> tuple[float, Floats]:
    """Walk outward from the middle, from peak to peak, and smooth the result."""
    sigma = max(peak.fwhm / FWHM_PER_SIGMA, 0.8)
    expected = bins.basis @ guide
    data = bins.straighten(peak.sign * bins.data, expected)
    response, noise = _sharpen(data, ratio(1, bins.precision), sigma)
    start = peak.row - bins.first

    # A faint star needs several bins for each step.
    near = abs(np.arange(data.shape[1]) - start) <= peak.fwhm / 2
    at_start = ratio(response, noise)[:, near].mean(axis=1)
    # A steep trace is at its starting row only in the middle.
    typical = max(np.percentile(at_start, 70), np.median(at_start[max(len(data) // 2 - 1, 0) :][:3]))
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
