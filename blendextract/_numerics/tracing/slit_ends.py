"""Where the slit ends on the detector."""

import numpy as np
from scipy.ndimage import median_filter

from ..base.arrays import Floats, ratio
from ..base.bins import Bins, even_bounds
from ..base.robust import quantile, robust_sigma
from .slit_profile import CLEAR_PEAK

_SKY_BEHIND = 8.0  # FWHM of rows that it takes to know the level of the sky
_STILL_LIT = 0.15  # of the fall


def lit_rows(
    bins: Bins, cluster: Floats, climb: Floats, fwhm: float, height: int
) -> tuple[int, int]:
    """The detector rows, first and stop, short of a sharp and lasting drop in the sky.

    The search runs outward from the sources at `cluster`, whose trace has a `climb` (bin,).
    """
    starts = even_bounds(len(climb), 6)[:-1]
    good = bins.precision > 0
    counts = np.add.reduceat(good, starts)
    cuts = ratio(np.add.reduceat(bins.data * good, starts), counts)
    first, stop = 0, height
    for cut, count, shift in zip(cuts, counts, np.split(climb, starts[1:]), strict=True):
        if (count > 0).sum() < 8:
            continue
        cut = np.interp(bins.rows, bins.rows[count > 0], cut[count > 0])
        noise = robust_sigma(np.diff(cut)) / np.sqrt(2)
        level = median_filter(cut, 2 * int(2 * fwhm) + 1, mode="nearest")
        top = int(cluster[-1] + shift.max() + 2 * fwhm) - bins.first
        if (end := _drop(level, top, noise, fwhm)) is not None:
            stop = min(stop, bins.first + end)
        bottom = len(cut) - 1 - (int(cluster[0] + shift.min() - 2 * fwhm) - bins.first)
        if (end := _drop(level[::-1], bottom, noise, fwhm)) is not None:
            first = max(first, bins.first + len(cut) - end)
    return first, stop


def _drop(level: Floats, start: int, noise: float, fwhm: float) -> int | None:
    """Where, from `start` on, the level begins a fall to well below the sky behind it."""
    lag = max(int(2 * fwhm), 6)
    fall = level[:-lag] - level[lag:]
    if not 3 <= start < len(fall):
        return None
    least = max(CLEAR_PEAK * noise, 3 * quantile(abs(fall), 0.3))
    sky = quantile(level[: start + 1], 0.3)
    later = np.maximum.accumulate(level[::-1])[::-1][lag:]
    ends = ((fall > least) & (later < sky - np.maximum(least, fall / 2)))[start:]
    if start < _SKY_BEHIND * fwhm:
        # With no sky behind to compare, only a level stretch tells the end from a star's wing.
        ends &= fall[start:] > 4 * np.minimum.accumulate(abs(fall[start:]))
    if not ends.any():
        return None
    end = start + int(ends.argmax())
    # A sharp end lies up to `lag` rows further on, and a short slit cannot spare them.
    whole = level[end] - level[end : end + lag + 1] < _STILL_LIT * fall[end : end + lag].max()
    return end + max(int(whole.argmin()) - 2, 0) * (len(level) < 2 * _SKY_BEHIND * max(fwhm, 3))
