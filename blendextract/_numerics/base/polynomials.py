"""Polynomials along the dispersion axis, whose constant is their value at the middle column."""

import numpy as np
from numpy.polynomial import legendre

from .arrays import Floats, robust_sigma

TERMS = 9
_AT_MIDDLE = legendre.legvander(0.0, TERMS - 1)[0] * (np.arange(TERMS) > 0)


def powers(columns: Floats, count: int) -> Floats:
    """The basis (column, term) at some of a frame's `count` columns."""
    return (
        legendre.legvander((2 * columns - (count - 1)) / max(count - 1, 1), TERMS - 1) - _AT_MIDDLE
    )


def smooth(basis: Floats, values: Floats, sigma: Floats, max_order: int) -> Floats:
    """Coefficients of the lowest order that the values call for, with outliers rejected."""
    # Four points a term keep a polynomial from chasing an outlier, or swinging beyond the data.
    top = min(max_order, max(len(values) // 4, min(len(values) // 3, 1)))
    design, target = basis[:, : top + 1] / sigma[:, None], values / sigma
    trust = np.ones(len(values))
    scatter = 1.0
    for _ in range(5):
        fitted = np.linalg.lstsq(design * trust[:, None], target * trust, rcond=None)[0]
        misfit = target - design @ fitted
        scatter = max(robust_sigma(misfit), 1.0)
        trust = 1 / np.hypot(1, (misfit / (3 * scatter)) ** 2)
    q, r = np.linalg.qr(design * trust[:, None])
    gains = q.T @ (target * trust)
    terms = 1 + int(np.flatnonzero(abs(gains) > 3 * scatter).max(initial=0))
    coefficients = np.zeros(TERMS)
    coefficients[:terms] = np.linalg.lstsq(r[:terms, :terms], gains[:terms], rcond=None)[0]
    return coefficients
