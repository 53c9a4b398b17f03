"""Find the columns in which a tilted slit mixes a sharp line between the sources."""

import numpy as np

from ..base.arrays import Bools
from ..columns.tilted_light import moved_light
from ..fit.extraction import Extraction

_MIXED = 1.0  # sigma: the flux error from interpolation at which a column is flagged


def mixed_by_tilt(extraction: Extraction) -> Bools:
    """Mark the fluxes (column, member) that depend on how the spectra are interpolated.

    On a tilted slit, the model needs each spectrum between its columns, where the pixels do not
    show the shape of an undersampled line. The error is estimated as the change in the flux when a
    spline of lower degree does the interpolation.
    """
    tilt, flux, variance = extraction.strip.tilt, extraction.measured_flux, extraction.flux_variance
    if tilt is None:
        return np.zeros(flux.shape, bool)
    change = moved_light(tilt, extraction.profiles, flux, variance, doubt=True)
    error = (extraction.fit.response @ change[..., None])[..., 0]
    return error**2 > _MIXED**2 * variance
