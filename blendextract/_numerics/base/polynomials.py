"""Polynomials along the dispersion, whose constant is their value at the middle column.

    p(x) = a_0 + Σ_n a_n (L_n(t) − L_n(0)),     t from −1 at the first column to 1 at the last

The L_n are Legendre polynomials. The shape of a trace is such a polynomial with a_0 = 0. Its
coefficients are called the *path*. Its values are the *trace offset*: the distance in rows from
where the trace lies in the middle column.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from .arrays import Floats
from .robust import RobustFit, robust_fit

TERMS = 9
AT_MIDDLE: Floats = np.eye(1, TERMS)  # the basis (1, term) at the middle column
_AT_ZERO = legendre.legvander(0.0, TERMS - 1)[0] * (np.arange(TERMS) > 0)
_SIGNIFICANT = 3.0  # sigma, for a term to be kept and for a point to be an outlier


def polynomial_basis(columns: Floats, count: int) -> Floats:
    """Return the basis (column, term) at some `columns` of a frame with `count` columns."""
    t = (2 * columns - (count - 1)) / max(count - 1, 1)
    return legendre.legvander(t, TERMS - 1) - _AT_ZERO


@lru_cache(maxsize=4)
def column_basis(count: int) -> Floats:
    """The basis (column, term) at every column."""
    basis = polynomial_basis(np.arange(count, dtype=float), count)
    basis.flags.writeable = False
    return basis


def trace_offset_of(path: Floats, count: int) -> Floats:
    """Evaluate the polynomial `path` (term,) in each of `count` columns."""
    return column_basis(count) @ path


def smooth(basis: Floats, values: Floats, sigma: Floats, max_order: int) -> Floats:
    """Fit the polynomial of the lowest order that describes `values` ± `sigma` (point,).

    If the weighted `basis` (point, term) is Q R, each element of Qᵀ values is the significance of
    one more term, in sigma. The last significant term sets the order. Outliers are down-weighted
    first. Returns the coefficients (term,).
    """
    # With four points per order, a polynomial cannot chase an outlier or swing beyond the data.
    top = min(max_order, max(len(values) // 4, min(len(values) // 3, 1)))
    design, target = basis[:, : top + 1] / sigma[:, None], values / sigma

    def fit(last: RobustFit[None]) -> tuple[None, Floats]:
        root = np.sqrt(last.trust)
        fitted = np.linalg.lstsq(design * root[:, None], target * root, rcond=None)[0]
        return None, target - design @ fitted

    robust = robust_fit(fit, None, np.ones(len(values), bool), knee=_SIGNIFICANT, rounds=5)
    root = np.sqrt(robust.trust)
    q, r = np.linalg.qr(design * root[:, None])
    gains = q.T @ (target * root)
    terms = 1 + int(np.flatnonzero(abs(gains) > _SIGNIFICANT * robust.scatter).max(initial=0))
    coefficients = np.zeros(TERMS)
    coefficients[:terms] = np.linalg.lstsq(r[:terms, :terms], gains[:terms], rcond=None)[0]
    return coefficients
