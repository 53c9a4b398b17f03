"""The width of the sky lines, and their shift in wavelength along the slit."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import find_peaks

from ..base.arrays import Floats, bridged
from ..base.bins import even_bounds
from ..base.robust import robust_sigma
from ..base.slit import Slit
from .pattern import rough_light
from .tilt import measure_tilt

_CLEAR = 10.0  # times the noise between neighbouring columns
_CONTINUUM = 41  # columns, within which a line must fall back to the continuum
_PIECE = 96  # rows, over which a line is nearly straight and moves little
_MARGIN = 24  # rows beyond each end of a piece, so that its ends are measured well


def line_width(sky: Floats) -> float:
    """The FWHM in columns of the lines of a `sky` (column,), or NaN if it has none.

    Blending can only widen a line, so this takes the lower quartile of the widths.
    """
    sky = bridged(sky)
    least = _CLEAR * max(robust_sigma(np.diff(sky)), 1e-3 * abs(sky).max())
    widths = find_peaks(sky, prominence=least, wlen=_CONTINUUM, width=1.05)[1]["widths"]
    return float(np.quantile(widths, 0.25)) if widths.size else np.nan


def shifts_along_slit(slit: Slit, origin: Floats, traces: Floats) -> Floats:
    """Measure the wavelength shift (source, column) of the `traces` from an `origin`, in columns.

    A trace's wavelength in column x is that of the `origin` (column,) in column x + shift. The tilt
    is measured in overlapping pieces of the slit between them, and added up.
    """
    height, columns = slit.shape
    paths = np.vstack([origin, traces]).clip(0, height - 1)
    low, high = int(paths.min()), int(np.ceil(paths.max()))
    bounds = low + even_bounds(high - low, -(-(high - low) // _PIECE)) if high > low else ()
    shifts = np.zeros(paths.shape)
    for bottom, top in pairwise(bounds):
        first, stop = max(bottom - _MARGIN, 0), min(top + _MARGIN + 1, height)
        cutout = slit.cut(first, stop)
        light, share = rough_light(slit.median_bins(first, stop))
        tilt = measure_tilt(cutout.data - light, share * cutout.good, cutout.variance)
        if tilt is not None:
            places = np.broadcast_arrays(np.arange(columns), paths.clip(bottom, top) - first)
            shifts += map_coordinates(tilt, places, order=1, mode="nearest")
    return shifts[1:] - shifts[0]
