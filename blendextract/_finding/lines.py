"""Where no star shows the trace, the lines of one source on a tilted trace look like several."""

import numpy as np

from .._numerics.base.polynomials import TERMS, polynomial_basis
from .._numerics.tracing.first_trace import FirstTrace
from .selection import Found

STEEPEST = 0.06  # rows a column
_SAME_LINE = 4  # columns; two spots this near are of different sources


def trace_through_lines(found: list[Found], columns: int) -> FirstTrace | None:
    """One trace through the clearest lines of all that was `found`, if that is lines alone."""
    if len(found) < 2 or not all(each.lines_only for each in found):
        return None
    x, y = np.array(sorted((each.column, each.position) for each in found), float).T
    if np.diff(x).min() < _SAME_LINE or (abs(np.diff(y)) > STEEPEST * np.diff(x)).any():
        return None
    fwhm = max(found, key=lambda each: each.snr).fwhm
    for terms in 2, 3:
        basis = polynomial_basis(x, columns)[:, :terms]
        fitted = np.linalg.lstsq(basis, y, rcond=None)[0]
        if abs(basis @ fitted - y).max() < fwhm / 2:
            return FirstTrace(0, float(fitted[0]), fwhm, np.pad(fitted[1:], (1, TERMS - terms)))
    return None
