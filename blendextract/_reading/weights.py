"""Derive the noise from a weight image.

A ``WHT`` extension may be the inverse variance, the inverse variance of the background alone, or an
exposure map. No keyword says which, so the weights are compared with the frame's own scatter.
"""

import numpy as np
from astropy.nddata import VarianceUncertainty

from .._numerics.base.robust import MAD_TO_SIGMA, masked_median
from .notes import Notes

_LAG = 3  # pixels: beyond the correlation that resampling leaves
_AGREEMENT = 2.0  # the factor by which drizzling may lower the scatter below the stated sigma
_BRIGHT = 20.0  # sigmas, at which a source's own photons outweigh any sky's
_PHOTONS_SHOW = 1.05  # the least factor by which photon noise raises the variance of such pixels


def uncertainty_from_weights(
    data: np.ndarray, weights: np.ndarray, mask: np.ndarray, gain: float | None, notes: Notes
) -> VarianceUncertainty | None:
    """Return the uncertainty that the `weights` imply, with all arrays as (row, column).

    Weights that disagree with the scatter are scaled to match it. If the detector's `gain` is known
    it describes such a frame's noise better, so None is returned, as it is if there is no scatter
    to measure.
    """
    with np.errstate(divide="ignore"):
        variance = np.where(mask, np.nan, 1 / weights)
    ratio = _scatter_over_stated(data, variance)
    line = "from the weights"
    if not 1 / _AGREEMENT < ratio < _AGREEMENT:
        if gain is not None or not ratio > 0:
            notes.lines["image"] += "; the weights are no inverse variance, and only mask"
            return None
        variance *= ratio**2
        line += ", scaled to the scatter"
        notes.warn(
            "relative weights",
            "the weights are no inverse variance, so they were scaled to the scatter in the sky; "
            "give gain= (--gain) and read_noise= (--read-noise), or add an ERR extension",
        )
    light = data - masked_median(data.T, ~mask.T, empty=np.nan)
    rise = variance / masked_median(variance.T, ~mask.T, empty=np.nan)
    bright = light > _BRIGHT * np.sqrt(variance)
    if bright.any() and np.median(rise[bright]) < _PHOTONS_SHOW:
        if gain is None:
            notes.warn(
                "weights of the sky",
                "the weights leave out the sources' photon noise, so a bright source's errors are "
                "too small; add an ERR extension, or GAIN and a BUNIT of counts",
            )
        else:
            variance += np.maximum(light, 0) / gain
            line += ", with the sources' photon noise"
    notes.lines["uncertainty"] = line
    return VarianceUncertainty(variance, copy=False)


def _scatter_over_stated(data: np.ndarray, variance: np.ndarray) -> float:
    """Return the ratio of the measured scatter to the stated noise.

    The scatter comes from differences across both axes, in which traces and sky lines cancel.
    """
    ends = slice(None, -_LAG), slice(_LAG, None)
    corners = [(rows, columns) for rows in ends for columns in ends]
    with np.errstate(invalid="ignore"):
        difference = sum(sign * data[at] for sign, at in zip((1, -1, -1, 1), corners, strict=True))
        pulls = np.abs(difference) / np.sqrt(sum(variance[at] for at in corners))
    pulls = pulls[np.isfinite(pulls)]
    return float(MAD_TO_SIGMA * np.median(pulls)) if pulls.size else np.nan
