"""The width of a star, from light that may be all blends and galaxies.

No source is narrower than a star. So the seeing is at most the width of the widest Gaussian of
which the light is a sum with no negative part.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import nnls
from scipy.special import ndtr

from ..base.bins import pixel_edges
from ..profile.cores import FWHM_PER_SIGMA
from .cuts import Cuts

_WIDTHS = 0.85 ** np.arange(10)  # times the first FWHM
_GAUSSIAN_CORE = 0.9  # of a star's FWHM: the widest Gaussian that fits under its wings
_ERROR = 0.008  # of the nearest peak, for the shape of a real star's core
_CLEARLY_BETTER = 25.0  # in χ²
_REACH = 8.0  # FWHM from the highest peak
_SHARPEST = 1.0  # rows


def widest_seeing(cuts: Cuts, fwhm: float) -> float:
    """The FWHM in rows, if the cuts show that it is less than that of their peak, `fwhm`."""
    weight = 1 / np.median(cuts.variance, axis=1)
    weight /= weight.sum()
    light, variance = (
        weight @ cuts.light,
        weight**2 @ cuts.variance + (weight @ cuts.sky_residual) ** 2,
    )
    near = abs(cuts.rows - cuts.rows[(light / np.sqrt(variance)).argmax()]) < _REACH * fwhm
    rows, light = cuts.rows[near], light[near]
    error = np.sqrt(variance[near] + (_ERROR * maximum_filter1d(light, 2 * round(fwhm) + 1)) ** 2)
    edges, sky = pixel_edges(rows.astype(int)), np.ones((len(rows), 1)) * [1, -1]

    def misfit(width: float) -> float:
        places = np.linspace(rows[0], rows[-1], 2 + int(4 * len(rows) / max(width, 2)))
        stars = np.diff(ndtr((edges[:, None] - places) * FWHM_PER_SIGMA / width), axis=0)
        design = np.hstack([stars, sky]) / error[:, None]
        return nnls(design * error.min(), light / error, maxiter=30 * len(places))[1] ** 2

    widths = [w for w in fwhm * _GAUSSIAN_CORE * _WIDTHS if w > _SHARPEST / 2]
    for wide, narrow in zip(widths, widths[2:], strict=False):
        if wide < _SHARPEST or misfit(wide) - misfit(narrow) < _CLEARLY_BETTER:
            return float(wide / _GAUSSIAN_CORE)
    return fwhm
