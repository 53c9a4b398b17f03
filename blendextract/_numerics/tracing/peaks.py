"""The peak and width of a star in one cut along the slit, with no model of its profile."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..base.arrays import Floats, ratio
from ..profile.cores import FWHM_PER_SIGMA

SURE = 25.0  # the signal-to-noise above which a star is certain, and its shape can be measured
SLIT_FLAWS = 0.015  # fraction by which the sky may vary along a slit that has no flat field
_LEAST_NEGATIVE = 0.1  # of the brightest star in sight
_FARTHEST_HORN = 3.2  # in widths of one horn, which is one of a defocused star's two peaks


@dataclass(frozen=True)
class Peak:
    """A star in one cut. It is negative in a difference of two frames if `sign` is −1."""

    snr: float
    row: float
    fwhm: float
    sign: int


def _blur(data: Floats, sigma: float) -> Floats:
    # A mirrored edge would turn a star beside it into one on it.
    return gaussian_filter1d(data, sigma, mode="constant")


def sharpen(data: Floats, variance: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Apply a star-sized filter that ignores smooth sky, and return its response and noise.

    The filter is G(σ) − G(3σ) along the last axis, and its squares sum to 0.124 / σ.
    """
    response = _blur(data, sigma) - _blur(data, 3 * sigma)
    return response, np.sqrt(0.124 / sigma * gaussian_filter1d(variance, sigma))


def find_peak(profile: Floats, variance: Floats, guess: float, others: Floats, sky: float) -> Peak:
    """Find the most significant star near `guess` in a cut (row,), trying four widths.

    The level `sky` has been subtracted from the cut. `others` are the rows of other stars. If there
    is no star, the peak's signal-to-noise is 0.
    """
    best = Peak(0.0, guess, 1.0, 1)
    rows = np.arange(len(profile))
    for sigma in 0.8, 1.6, 3.2, 6.4:
        response, noise = sharpen(profile, variance, sigma)
        smoothed = _blur(profile, sigma)
        for sign in 1, -1:
            # The filter rings beside a bright star, so the profile itself must have the peak.
            snr = np.minimum(ratio(sign * response, noise), ratio(sign * smoothed, noise))
            snr *= _is_peak(sign * smoothed) & (abs(rows - guess) <= max(3, 1.2 * sigma))
            # Unevenness of the sky is no star, and the hollow between two stars is no negative one.
            least = max(SLIT_FLAWS * sky, _LEAST_NEGATIVE * smoothed.max() * (sign < 0))
            snr *= np.minimum(sign * response, sign * smoothed) > least / 2
            row = int(snr.argmax())
            if snr[row] > best.snr * (1 if sign == best.sign else 2 if sign < 0 else 0.5):
                blur = sigma / 2 if snr[row] < SURE else 0.3
                height = sign * _blur(profile, blur)
                near = slice(max(row - int(sigma) - 1, 0), row + int(sigma) + 2)
                top = near.start + int(height[near].argmax())
                peak = Peak(float(snr[row]), row, _width(height, top, sigma), sign)
                if peak.snr > SURE:
                    peak = _join_horns(height, top, replace(peak, row=top), guess, others)
                fwhm = np.sqrt(max(peak.fwhm**2 - (FWHM_PER_SIGMA * blur) ** 2 - 0.4, 1))
                if abs(peak.row - guess) <= leeway(fwhm):
                    best = replace(peak, fwhm=float(fwhm))
    return best


def leeway(fwhm: float) -> float:
    """How far from its given position a star may lie."""
    return max(3.0, 0.6 * fwhm)


def _is_peak(height: Floats) -> np.ndarray:
    padded = np.pad(height, 1, constant_values=-np.inf)
    return (height >= np.maximum(padded[:-2], padded[2:])) & (height > 0)


def _run_to(level: float, side: Floats) -> float | None:
    """How far along `side` the height first falls to `level`."""
    below = np.flatnonzero(side < level)
    if not below.size or below[0] == 0:
        return None
    i = below[0]
    return float(i - (level - side[i]) / (side[i - 1] - side[i]))


def _width(height: Floats, top: int, fallback: float) -> float:
    """Measure the FWHM, limiting a side that a neighbour's light has widened."""
    runs = (_run_to(height[top] / 2, side) for side in (height[top:], height[top::-1]))
    sides = [run for run in runs if run is not None]
    return min(sum(sides), 3 * min(sides)) if len(sides) == 2 else 2 * sum(sides) or fallback


def _join_horns(height: Floats, top: int, peak: Peak, guess: float, others: Floats) -> Peak:
    """Join two similar peaks as one defocused star, if the dip is shallow or holds the guess."""
    half = height[top] / 2
    horns = np.flatnonzero(_is_peak(height) & (height > half) & (height < 4 * half))
    horns = horns[abs(horns - top) <= _FARTHEST_HORN * peak.fwhm]
    if len(horns) < 2:
        return peak
    low, high = horns[0], horns[-1]
    middle, span = (low + high) / 2, high - low
    shallow = height[low:high].min() > half
    if (abs(others - middle) < span).any() or not (shallow or abs(guess - middle) < span / 4):
        return peak
    below, above = _run_to(half, height[low::-1]) or 0, _run_to(half, height[high:]) or 0
    return replace(peak, row=middle + (above - below) / 2, fwhm=span + below + above)
