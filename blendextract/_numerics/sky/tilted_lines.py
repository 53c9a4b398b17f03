"""A sky spectrum that follows tilted lines, fitted to the pixels where they lie."""

import numpy as np
from scipy.linalg import solveh_banded

from ..base.arrays import Floats, robust_sigma
from ..columns.solve import sky_basis

_KNOT_SPACING = 0.6  # columns; tilted rows sample the spectrum more finely than one row does
_ILLUMINATION_TERMS = 3
_STIFFNESS = 1e-5


def follow_sky_lines(columns: Floats, sky: Floats, weight: Floats, rounds: int) -> Floats:
    """Fit a cubic spline in wavelength times a smooth illumination along the slit.

    `columns` gives each pixel's wavelength, as a column of the middle row. Outliers lose
    weight over the `rounds`.
    """
    place = ((columns - columns.min()) / _KNOT_SPACING).ravel()
    cell = place.astype(np.intp)
    f = place - cell
    rise, fall = f * f * f / 6, (1 - f) ** 3 / 6
    second = 2 / 3 - f * f + 3 * rise
    splines = np.array([fall, second, 1 - fall - second - rise, rise])
    knots = int(cell.max()) + 4

    along_slit = sky_basis(sky.shape[1], _ILLUMINATION_TERMS)
    illumination = np.ones(sky.shape[1])
    trust = weight
    for _ in range(rounds):
        lit = (trust * illumination**2).ravel()
        target = (trust * illumination * sky).ravel()
        bands, moments = np.zeros((4, knots)), np.zeros(knots)
        for i in range(4):
            moments += np.bincount(cell + i, splines[i] * target, knots)
            for j in range(i, 4):
                bands[j - i] += np.bincount(cell + i, splines[i] * splines[j] * lit, knots)
        # A faint pull between neighbouring knots bridges those that no pixel samples.
        pull = _STIFFNESS * (float(np.median(bands[0])) or 1.0)
        bands[0] += pull * np.r_[1 + 1e-6, np.full(knots - 2, 2.0), 1]
        bands[1] -= pull
        amplitudes = solveh_banded(bands, moments, lower=True)
        spectrum = np.einsum("ip,ip->p", splines, amplitudes[cell + np.arange(4)[:, None]]).reshape(
            sky.shape
        )

        power, overlap = (trust * spectrum**2).sum(axis=0), (trust * spectrum * sky).sum(axis=0)
        normal = (along_slit * power) @ along_slit.T
        illumination = np.linalg.lstsq(normal, along_slit @ overlap, rcond=None)[0] @ along_slit
        model = spectrum * illumination
        deviation = (sky - model) * np.sqrt(weight)
        scale = 4 * max(robust_sigma(deviation[weight > 0]), 1.0)
        trust = weight / (1 + np.square(np.square(deviation / scale)))
    return model
