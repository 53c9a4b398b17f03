"""Where a tilted slit makes a column-by-column solution mix a sharp line."""

import numpy as np

from ..base.arrays import Bools
from ..fit.extraction import Extraction

_MIXED = 1.0  # flux error, in sigma, that earns a flag
_SHARP = 5.0  # a step between columns must be this many sigma to count as a line


def mixed_by_tilt(extraction: Extraction, slot: int) -> Bools:
    """Columns where, to first order in the tilt, lines shift a member's flux by over 1 sigma.

    A row away from a source's centre sees its spectrum displaced by the tilt. On the slope of a
    line this adds Σ_k dF_k/dx × displacement × P_k, part of which a neighbour takes up.
    """
    strip = extraction.strip
    if strip.tilted is None or len(strip.climb) < 3:
        return np.zeros(len(strip.climb), bool)
    profiles = extraction.profiles
    flux, sigma = extraction.measured_flux, np.sqrt(extraction.flux_variance)
    slope = np.gradient(flux, axis=0)
    slope *= abs(slope) > _SHARP * sigma / np.sqrt(2)
    own_columns = np.einsum("xsr,xr->xs", profiles**2, strip.tilted)
    own_columns /= np.maximum((profiles**2).sum(axis=2), 1e-30)
    displaced = strip.tilted[:, None] - own_columns[..., None]
    skew = np.einsum("xs,xsr,xsr->xr", slope, displaced, profiles)
    pull = extraction.design @ (extraction.weight * skew)[..., None]
    error = extraction.fit.covariance[:, slot, None] @ pull
    return abs(error[:, 0, 0]) > _MIXED * sigma[:, slot]
