"""Gaps between chips, and a first measure of how far the traces jump across them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .arrays import Bools, Floats, Ints, ratio
from .inputs import Cutout
from .robust import masked_median

MOST_GAPS = 4
_LEAST_GAP = 5  # columns; fewer are bad columns within one chip
_BLOCK = 32  # columns in a cut along the slit
_MOST_JUMP = 16  # rows
_LEAST_JUMP = 2.0  # rows; the fit finds a smaller one by itself
_STARS = (1.0, 6.0)  # rows: the σ of a band-pass filter that keeps stars, but not noise or sky
_ALIKE = 0.6  # the least 2 a·b / (a·a + b·b) at which two cuts a and b show the same stars


def find_gaps(good: Bools) -> tuple[int, ...]:
    """Return the middle column of each of the widest gaps.

    A gap is a run of columns with no `good` (column, row) pixel, and with good columns on both
    sides.
    """
    filled = np.flatnonzero(good.any(axis=1))
    widths = np.diff(filled) - 1
    widest = [k for k in np.argsort(-widths)[:MOST_GAPS] if widths[k] >= _LEAST_GAP]
    return tuple(sorted(int(filled[k] + 1 + widths[k] // 2) for k in widest))


def measure_jumps(cutouts: Sequence[Cutout], gaps: Sequence[int]) -> Floats:
    """Measure the offset in rows (column,) of each column's chip from the middle column's."""
    filled = np.flatnonzero(np.any([each.good.any(axis=1) for each in cutouts], axis=0))
    chips = np.split(filled, np.searchsorted(filled, gaps))
    jumps = np.zeros(len(cutouts[0].data))
    for gap, (left, right) in zip(gaps, pairwise(chips), strict=True):
        jumps[gap:] += _jump(cutouts, left, right)
    return jumps - jumps[len(jumps) // 2]


def _jump(cutouts: Sequence[Cutout], left: Ints, right: Ints) -> float:
    """Measure the shift in rows across a gap, minus the part that the traces' slope explains."""
    size = min(_BLOCK, len(left) // 2, len(right) // 2)
    if not size:
        return 0.0
    blocks = np.r_[left[-2 * size :], right[: 2 * size]].reshape(4, size)
    cuts = [np.concatenate([_stars(each, block) for each in cutouts]) for block in blocks]
    before, across, after = (_shift(a, b) for a, b in pairwise(cuts))
    apart = np.diff(blocks.mean(axis=1))
    jump = across - apart[1] * (before + after) / (apart[0] + apart[2])
    return jump if abs(jump) >= _LEAST_JUMP else 0.0  # a NaN shift also gives 0


def _stars(cutout: Cutout, columns: Ints) -> Floats:
    """Return the median cut (row,) of some columns, band-pass filtered to the scale of stars."""
    data, good = cutout.data[columns], cutout.good[columns]
    cut = masked_median((data - masked_median(data, good)[:, None]).T, good.T)
    fine, broad = (gaussian_filter1d(cut, sigma) for sigma in _STARS)
    return np.pad(fine - broad, _MOST_JUMP)


def _shift(first: Floats, second: Floats) -> float:
    """Cross-correlate two cuts for the shift of the `second` in rows; NaN if they do not match."""
    overlap = np.correlate(np.pad(second, _MOST_JUMP + 1), first)
    best = 1 + int(overlap[1:-1].argmax())
    low, top, high = overlap[best - 1 : best + 2]
    if 2 * top <= _ALIKE * (first @ first + second @ second) or top < max(low, high):
        return np.nan
    return best - _MOST_JUMP - 1 + float(ratio(high - low, 2 * (2 * top - low - high)))
