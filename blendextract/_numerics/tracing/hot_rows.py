"""Tell the detector's hot rows from sharp traces.

Light that came through the optics spills into the rows beside it, and rises and falls with the
spectrograph's throughput. A hot row's charge keeps to its row, and is the same in every column.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.signal import find_peaks

from ..base.arrays import Bools, Floats, ratio
from ..base.robust import masked_median

_ROWS = 7  # in a running median that ignores two hot rows, and the charge that trails them
_TRAIL = 2  # rows into which poor charge transfer spreads a hot one
_PLAIN = 7.0  # sigma; noise could make a fainter star look this sharp
# Shares of a row's light that lie in the two rows beside it. No optics spill as little as the
# first. A star 0.8 rows wide spills the second, and so does a hot row with poor charge transfer.
_NO_SPILL, _LITTLE_SPILL = 0.02, 0.15
_CONSTANT = 0.05  # a spectrum's typical bin differs from its median by more than this share


def hot_rows(light: Floats, noise: Floats, good: Bools) -> Bools:
    """Flag the hot rows (row,) of the lasting `light` (bin, row), before it is straightened."""
    weight: Floats = good / masked_median(noise, good, np.inf)[:, None]
    weight = ratio(weight, weight.sum(axis=0))
    cut, error = (weight * light).sum(axis=0), np.sqrt(((weight * noise) ** 2).sum(axis=0))
    height = cut - median_filter(cut, _ROWS, mode="mirror")
    hot = np.zeros(len(cut), bool)
    padded = np.pad(light, ((0, 0), (_ROWS // 2, _ROWS // 2)), "reflect")
    for row in find_peaks(np.pad(height, 1), height=np.pad(_PLAIN * error, 1))[0] - 1:
        near, own = padded[good[:, row], row : row + _ROWS], noise[good[:, row], row]
        hot[row] = own.size and _keeps_to_its_row(near, own)
    return maximum_filter1d(hot, 2 * _TRAIL + 1)


def _keeps_to_its_row(near: Floats, noise: Floats) -> bool:
    """Whether a peak in the middle of some rows (bin, row) is too sharp to be light."""
    middle = _ROWS // 2
    peak = near[:, middle] - np.median(near, axis=1)
    constant = np.median(abs(peak - np.median(peak))) < _CONSTANT * np.median(peak) + noise.mean()
    # A sloping star visits a row in a few bins, so the bins count by their light in that row.
    weight = peak.clip(0) / noise**2
    cut, height, error = weight @ near, weight @ peak, np.linalg.norm(weight * noise)

    def spill(first: int, last: int) -> float:
        return max(cut[first - 1] - cut[0], 0) + max(cut[last + 1] - cut[-1], 0)

    if spill(middle, middle) < (_LITTLE_SPILL if constant else _NO_SPILL) * height + 3 * error:
        return True
    first = middle - int(cut[middle - 1] > cut[middle + 1])  # of two hot rows
    return bool(spill(first, first + 1) < 2 * _NO_SPILL * height - error)
