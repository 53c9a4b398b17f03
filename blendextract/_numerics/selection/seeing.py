"""A first estimate of a star's FWHM, from light that may be all blends and galaxies.

No source is narrower than a star. So the seeing is at most the width of the widest Gaussian from
which the light can be built with no negative amplitudes. Non-negative least squares tests ever
narrower Gaussians, until a narrower one no longer fits clearly better.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import nnls
from scipy.special import ndtr

from ..base.arrays import ratio
from ..base.robust import masked_median
from ..profile.cores import FWHM_PER_SIGMA
from ..tracing.ridges import SLIT_FLAWS
from .cuts import Cuts

_WIDTHS = 0.85 ** np.arange(10)  # The trial widths, over the first FWHM.
_GAUSSIAN_CORE = 0.9  # The widest Gaussian that fits under a star has this share of its FWHM.
_ERROR = 0.008  # A real star's core departs from the model by this share of the nearest peak.
_CLEARLY_BETTER = 25.0  # A narrower Gaussian must lower χ² by this much.
_REACH = 8.0  # The rows within this many FWHM of the highest peak are used.
_WHOLE = 0.9  # A row is used if this share of the bins shows it.
_SHARPEST = 1.0  # The search stops at this FWHM in rows.


def widest_seeing(cuts: Cuts, fwhm: float) -> float:
    """Return the largest FWHM in rows that a star can have, which is at most `fwhm`."""
    light, precision = cuts.straight(cuts.bins.data), cuts.straight(cuts.bins.precision)
    weight = masked_median(precision, precision > 0)
    weight, rows = ratio(weight, weight.sum()), cuts.bins.rows
    seen = weight @ (precision > 0) > _WHOLE
    light = weight @ light
    variance = weight**2 @ ratio(1, precision) + (SLIT_FLAWS / 3 * weight @ cuts.sky_light) ** 2
    near = seen & (
        abs(rows - rows[ratio(light * seen, np.sqrt(variance)).argmax()]) < _REACH * fwhm
    )
    if not near.any():
        return fwhm
    rows, light = rows[near], light[near]
    error = np.sqrt(variance[near] + (_ERROR * maximum_filter1d(light, 2 * round(fwhm) + 1)) ** 2)
    edges, sky = rows[:, None] + [[[0.5]], [[-0.5]]], np.ones((len(rows), 1)) * [1, -1]

    def misfit(width: float) -> float:
        places = np.linspace(rows[0], rows[-1], 2 + int(4 * len(rows) / max(width, 2)))
        stars = np.subtract(*ndtr((edges - places) * FWHM_PER_SIGMA / width))
        design = np.hstack([stars, sky]) / error[:, None]
        return nnls(design * error.min(), light / error, maxiter=30 * len(places))[1] ** 2

    widths = [w for w in fwhm * _GAUSSIAN_CORE * _WIDTHS if w > _SHARPEST / 2]
    for wide, narrow in zip(widths, widths[2:], strict=False):
        if wide < _SHARPEST or misfit(wide) - misfit(narrow) < _CLEARLY_BETTER:
            return float(wide / _GAUSSIAN_CORE)
    return fwhm
