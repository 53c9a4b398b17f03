"""The sky's lasting curvature along the slit, from vignetting, scattered light or an uneven bias.

    C(x, y) = Σ_n [noise × c_n(x) + S(x, y) × g_n(x)] L_n(y),     n = 2, 3, ...

L_n is a Legendre polynomial of rms 1 across the window, and S is the sky's spectrum. The c_n add
light, and the g_n multiply the sky. Both are polynomials along the dispersion. A star's or a
galaxy's wings can imitate them, so they are fitted together with the profiles (``fit.blocks``).
"""

import numpy as np
from numpy.polynomial import legendre

from ..base.arrays import Floats, ratio

STRAIGHT = 2  # polynomials: a level and a slope
CURVES = 5  # more of them: enough for vignetting, and for the wings of stars outside the window
_FWHM_PER_CURVE = 3.5  # a finer wave that lasts could be a star or its wing
_UNDER_A_STAR = 2.0  # FWHM of the window that show nothing of the sky


def curves_in(rows: float, fwhm: float) -> int:
    """Return how many curves a window of so many `rows` has room for."""
    return int(np.clip((rows / fwhm - _UNDER_A_STAR) / _FWHM_PER_CURVE, 0, CURVES))


def across_window(lower: Floats, upper: Floats, rows: int) -> Floats:
    """Return each pixel's place (column, row), from −1 to 1 between a window's ends (column,)."""
    across = ratio(2 * np.arange(rows) - (lower + upper)[:, None], (upper - lower)[:, None])
    return np.clip(across, -1, 1)


def polynomials(across: Floats, first: int, stop: int) -> Floats:
    """Evaluate Legendre polynomials (column, degree, row) of rms 1 at `across` (column, row)."""
    scale = np.sqrt(2 * np.arange(first, stop) + 1)
    return np.moveaxis(legendre.legvander(across, stop - 1), 2, 1)[:, first:] * scale[:, None]


def curve_shapes(lower: Floats, upper: Floats, rows: int) -> Floats:
    """Return the L_n (column, curve, row) of a window that has these ends (column,)."""
    return polynomials(across_window(lower, upper, rows), STRAIGHT, STRAIGHT + CURVES)


def curved_sky(amplitudes: Floats, shapes: Floats, noise: float, sky: Floats) -> Floats:
    """Return C (column, row), from the c_n and g_n as `amplitudes` (column, 2, curve)."""
    added, gained = (amplitudes @ shapes).swapaxes(0, 1)
    return noise * added + sky * gained
