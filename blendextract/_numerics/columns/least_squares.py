"""The weighted least-squares fit of fluxes and sky, in all columns at once.

In each column, D(y) = Σ_t a_t X_t(y). The components X_t are the sources' profiles, and then
the sky's polynomials. This is the paper's Section 4, for any number of sources.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import nnls

from ..base.arrays import Bools, Floats, Ints

_RIDGE = 1e-9  # keeps a column with too few good pixels solvable, at a huge error
_MANY = 32  # columns per component, above which `_inverse` uses Gauss-Jordan elimination
_SWITCHED_OFF = 1e30  # relative variance of a term that is zero in all of a column


@dataclass(frozen=True)
class ColumnFit:
    """The solution in each column. Sources come before the sky."""

    solution: Floats  # (column, component)
    covariance: Floats  # (column, component, component)
    fitted: Floats  # (column, row)


@lru_cache(maxsize=64)
def sky_basis(rows: int, terms: int) -> Floats:
    """Legendre polynomials along the slit: (component, row)."""
    basis = legendre.legvander(np.linspace(-1, 1, rows), max(terms - 1, 0)).T[:terms].copy()
    basis.flags.writeable = False
    return basis


def design_matrix(profiles: list[Floats], sky_terms: Ints, rows: int) -> Floats:
    """Build X (column, component, row) from the `profiles` (column, row) and sky polynomials.

    `sky_terms` (column,) is the number of polynomials that each column uses.
    """
    count, most = len(profiles), int(sky_terms.max())
    design = np.empty((len(sky_terms), count + most, rows))
    for i, profile in enumerate(profiles):
        design[:, i] = profile
    design[:, count:] = sky_basis(rows, most)
    design[:, count:][np.arange(most) >= sky_terms[:, None]] = 0
    return design


def solve(design: Floats, data: Floats, weight: Floats, priors: int = 0) -> ColumnFit:
    """Minimise Σ_y w (D − a X)² in each column: covariance = (X w Xᵀ)⁻¹, a = covariance X w D.

    `design` is (column, component, row), and `data` and `weight` (column, row). For two sources
    and no sky this is the paper's Appendix A. The last `priors` components have priors of 0 ± 1.
    """
    weighted = design * weight[:, None, :]
    normal = weighted @ design.transpose(0, 2, 1)
    diagonal = np.einsum("xii->xi", normal)
    diagonal += _RIDGE * diagonal
    # The terms with priors are dimensionless, so only the free ones set the scale of the ridge.
    free, with_priors = np.split(diagonal, [diagonal.shape[1] - priors], axis=1)
    typical = free.max(axis=1, keepdims=True, initial=0)
    free += np.where(typical > 0, typical, 1) / _SWITCHED_OFF
    with_priors += 1
    covariance = _inverse(normal)
    solution = covariance @ (weighted @ data[:, :, None])
    fitted = solution.transpose(0, 2, 1) @ design
    return ColumnFit(solution[..., 0], covariance, fitted[:, 0])


def held_at_zero(fit: ColumnFit, signs: Ints) -> Bools:
    """Mark the terms (column, term) that are 0 if the leading ones must have these `signs` (term,).

    A sign of 0 allows either. With the other terms eliminated, χ² is |R (a − solution)|² for
    RᵀR = covariance⁻¹, which non-negative least squares minimises (Lawson & Hanson 1974).
    """
    own = np.flatnonzero(signs)
    sigma = np.sqrt(fit.covariance[:, own, own]) * signs[own]
    scaled, held = fit.solution[:, own] / sigma, np.zeros(fit.solution.shape, bool)
    for x in np.flatnonzero((scaled < 0).any(axis=1)):
        correlation = fit.covariance[x][np.ix_(own, own)] / np.outer(sigma[x], sigma[x])
        strengths, directions = np.linalg.eigh(correlation)
        root = (directions / np.sqrt(np.maximum(strengths, _RIDGE))).T
        held[x, own] = nnls(root, root @ scaled[x], maxiter=30 * len(own))[0] == 0
    return held


def _inverse(matrices: Floats) -> Floats:
    """Invert positive definite `matrices` (column, n, n). For many, Gauss-Jordan is faster."""
    count, size, _ = matrices.shape
    if count < _MANY * size:
        return np.linalg.inv(matrices)
    swept = matrices.transpose(1, 2, 0).copy()
    for k in range(size):
        pivot, column = 1 / swept[k, k], swept[:, k].copy()
        swept -= column[:, None] * (column * pivot)
        swept[k] = swept[:, k] = column * pivot
        swept[k, k] = -pivot
    return np.negative(swept.transpose(2, 0, 1), order="C")
