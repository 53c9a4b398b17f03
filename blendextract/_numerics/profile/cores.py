"""The analytic cores of a star's profile, as functions of u, the distance from the centre in FWHM.

Each has a FWHM of 1 and is not normalised. Its `shape` is 0 for a Gaussian, 1 for a Lorentzian.
The default is the profile of Moffat (1969, A&A 3, 455).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import voigt_profile

from ..base.arrays import Floats

FWHM_PER_SIGMA = 2.3548
SPAN = 6.0  # every profile sums to 1 within this many FWHM of its centre
TYPICAL_SHAPE = 0.3  # of seeing: a Moffat beta of about 3


def moffat(u: Floats, shape: float) -> Floats:
    """(1 + 4 (2^(1/β) − 1) u²)^−β, with `shape` = 1/β."""
    return np.exp(-np.log1p(4 * np.expm1(shape * np.log(2)) * u**2) / shape)


def voigt(u: Floats, shape: float) -> Floats:
    """A Gaussian convolved with a Lorentzian of FWHM `shape`: the paper's choice."""
    # Olivero & Longbothum's (1977) width formula, solved for a total FWHM of 1.
    gaussian_fwhm = np.sqrt(max((1 - 0.5346 * shape) ** 2 - 0.2166 * shape**2, 0))
    return voigt_profile(u, gaussian_fwhm / FWHM_PER_SIGMA, shape / 2)


def gaussian(u: Floats, shape: float) -> Floats:
    """exp(−4 ln 2 u²), whatever the `shape`."""
    return np.exp(-0.5 * (FWHM_PER_SIGMA * u) ** 2)


# A "measured" profile also starts from a Moffat core, but its correction is free enough to replace
# that core.
CORES: dict[str, Callable[[Floats, float], Floats]] = {
    "moffat": moffat,
    "voigt": voigt,
    "gaussian": gaussian,
    "measured": moffat,
}
