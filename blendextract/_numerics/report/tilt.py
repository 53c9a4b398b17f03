"""Where a line is too sharp for its light to be followed along a leaning slit."""

import numpy as np

from ..base.arrays import Bools
from ..columns.tilted_light import moved_light
from ..fit.extraction import Extraction

_MIXED = 1.0  # flux error, in sigma, that earns a flag


def mixed_by_tilt(extraction: Extraction) -> Bools:
    """The columns (column, member) whose flux depends on how the spectra are interpolated.

    Between columns the pixels do not show the shape of an undersampled line. What a rougher spline
    would change stands for that error.
    """
    tilt, flux, variance = extraction.strip.tilt, extraction.measured_flux, extraction.flux_variance
    if tilt is None:
        return np.zeros(flux.shape, bool)
    change = moved_light(tilt, extraction.profiles, flux, variance, doubt=True)
    error = (extraction.fit.response @ change[..., None])[..., 0]
    return error**2 > _MIXED**2 * variance
