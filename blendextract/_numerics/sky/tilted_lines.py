"""A sky spectrum that follows tilted lines, fitted to the pixels where they lie."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded
from scipy.sparse import csr_array

from ..base.arrays import Floats
from ..base.robust import RobustFit, robust_fit
from ..columns.least_squares import sky_basis

_KNOT_SPACING = 0.6  # columns; tilted rows sample the spectrum more finely than one row does
_DEGREE = 3
_ILLUMINATION_TERMS = 3
_STIFFNESS = 1e-5  # of a typical knot's weight
_OUTLIER = 4.0  # sigma


def follow_sky_lines(columns: Floats, sky: Floats, weight: Floats, rounds: int) -> Floats:
    """Fit sky(x, y) = S(λ) I(y): a cubic spline in wavelength, times a parabola along the slit.

    `columns` gives each pixel's λ, as a column of the middle row. All the images, and the fitted
    one, are (column, row). S and I are solved in turn, and outliers lose weight over the `rounds`.
    """
    place = ((columns - columns.min()) / _KNOT_SPACING).ravel()
    knots = np.arange(-_DEGREE, int(place.max()) + _DEGREE + 2, dtype=float)
    # Every place is within the knots, and scipy's check of that is slow.
    splines = BSpline.design_matrix(place, knots, _DEGREE, extrapolate=True)
    along_slit = sky_basis(sky.shape[1], _ILLUMINATION_TERMS)

    def fit(last: RobustFit[tuple[Floats, Floats]]) -> tuple[tuple[Floats, Floats], Floats]:
        trusted, illumination = weight * last.trust, last.solution[1]
        lit = trusted * illumination
        spectrum = _fit_spline(splines, (lit * illumination).ravel(), (lit * sky).ravel())
        spectrum = spectrum.reshape(sky.shape)
        power, overlap = (trusted * spectrum**2).sum(axis=0), (trusted * spectrum * sky).sum(axis=0)
        normal = (along_slit * power) @ along_slit.T
        illumination = np.linalg.lstsq(normal, along_slit @ overlap, rcond=None)[0] @ along_slit
        return (spectrum, illumination), (sky - spectrum * illumination) * np.sqrt(weight)

    flat: tuple[Floats, Floats] = sky, np.ones(sky.shape[1])
    spectrum, illumination = robust_fit(
        fit, flat, weight > 0, knee=_OUTLIER, rounds=rounds
    ).solution
    return spectrum * illumination


def _fit_spline(splines: csr_array, weight: Floats, weighted_values: Floats) -> Floats:
    """B a (pixel,), where (Bᵀ w B) a = Bᵀ w values for `splines` B (pixel, knot)."""
    order, knots = _DEGREE + 1, splines.shape[1]
    heights, first = splines.data.reshape(-1, order).T, splines.indices[::order].astype(np.intp)
    # Each pixel touches four knots in a row, so Bᵀ w B has four bands.
    bands = np.zeros((order, knots))
    for i in range(order):
        weighted, knot = heights[i] * weight, first + i
        for j in range(i, order):
            bands[j - i] += np.bincount(knot, weighted * heights[j], knots)
    # A faint pull between neighbouring knots bridges those that no pixel samples.
    pull = _STIFFNESS * (float(np.median(bands[0])) or 1.0)
    bands[0] += pull * np.r_[1 + 1e-6, np.full(knots - 2, 2.0), 1]
    bands[1] -= pull
    return splines @ solveh_banded(bands, splines.T @ weighted_values, lower=True)
