"""Find single rows that respond less than the rest, in a frame with no sky lines to show them.

The logarithm of stars and sky is smooth along the slit, and a weak row makes a spike in it. The
sixth difference is scaled to return the height of such a spike, and is near 0 for smooth light.
arcsinh(D / soft) is used in place of the logarithm, since it stays smooth where a difference of two
frames crosses 0.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import convolution_matrix

from ..base.arrays import Floats, ratio
from ..base.bins import Bins
from ..base.robust import masked_median
from .illumination import Illumination

_SPIKE = np.array([-1, 6, -15, 20, -15, 6, -1]) / 20
_REACH = 5  # rows either side: enough for the difference at a row and two to each side
_DIFFERENCES = convolution_matrix(_SPIKE, 2 * _REACH + 1, "valid")  # (place, row)
_SOFT = 0.3  # of the tested row's light
_LIT = 10.0  # sigma in a bin, for a row to be tested there
_LEAST_BINS = 0.5  # the least fraction of the bins in which a row must be that bright
_LEAST_FLAW = 0.03  # a smaller deficit is within the profile's own error
_SHARPEST = 0.5  # the most curvature allowed two rows away: a Gaussian's of FWHM 3.3 rows
_CLEAR = 6.0  # times both the noise and what a spike leaves unexplained beside it


def find_weak_rows(bins: Bins) -> Illumination | None:
    """Find the rows that are fainter than their neighbours by the same factor in most `bins`."""
    if len(bins.rows) <= 2 * _REACH:
        return None
    # Each is (bin, tested row, row about it).
    data, precision = (
        sliding_window_view(each, 2 * _REACH + 1, axis=1) for each in (bins.data, bins.precision)
    )
    light = data[..., _REACH]
    usable = (light**2 * precision[..., _REACH] > _LIT**2) & precision.all(axis=2)
    rows = np.flatnonzero(usable.mean(axis=0) > _LEAST_BINS)
    data, precision, usable = data[:, rows], precision[:, rows], usable[:, rows].T
    shares = ratio(data, light[:, rows, None])
    logarithms = np.arcsinh(shares / _SOFT) * np.hypot(1, _SOFT)
    curves = np.diff(logarithms, 2)[..., [_REACH - 3, _REACH + 1]]
    measures = np.dstack([logarithms @ _DIFFERENCES.T, -curves.min(axis=2)]).T
    typical: Floats = masked_median(measures, np.broadcast_to(usable, measures.shape))
    near, bends = typical[:-1], typical[-1]
    spikes = near[len(near) // 2]
    left = np.sqrt(np.mean((near - spikes * _SPIKE[1:-1, None]) ** 2, axis=0))
    power = (data[..., _REACH] ** 2 * precision[..., _REACH] * usable.T).sum(axis=0)
    error = np.hypot(left, np.sqrt(np.pi / 2 * (_SPIKE @ _SPIKE) / power))
    # A row that is too high may be an undersampled star, and so may a dip between two.
    weak = (-spikes > np.maximum(_LEAST_FLAW, _CLEAR * error)) & (bends < _SHARPEST)
    if not weak.any():
        return None
    each = np.eye(len(bins.rows))[:, rows[weak] + _REACH]
    return Illumination(
        each @ np.expm1(spikes[weak]), each * error[weak], np.zeros(bins.bounds[-1])
    )
