"""The weighted least-squares fit of fluxes and sky, in all columns at once."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from ..base.arrays import Floats, Ints

_RIDGE = 1e-11  # keeps a column with too few good pixels solvable, at a huge error
_SWITCHED_OFF = 1e30


@dataclass
class ColumnFit:
    """Amplitudes (column, term), sources first, with their covariance and the fitted pixels."""

    amplitudes: Floats
    covariance: Floats
    fitted: Floats

    def update(self, columns: Ints, part: "ColumnFit") -> None:
        self.amplitudes[columns] = part.amplitudes
        self.covariance[columns] = part.covariance
        self.fitted[columns] = part.fitted


@lru_cache(maxsize=64)
def sky_basis(rows: int, terms: int) -> Floats:
    """Polynomials along the slit: (term, row)."""
    basis = legendre.legvander(np.linspace(-1, 1, rows), max(terms - 1, 0)).T[:terms].copy()
    basis.flags.writeable = False
    return basis


def design_matrix(profiles: list[Floats], sky_terms: Ints, rows: int) -> Floats:
    """Stack the profiles and each column's number of sky polynomials: (column, term, row)."""
    count, most = len(profiles), int(sky_terms.max())
    design = np.empty((len(sky_terms), count + most, rows))
    for i, profile in enumerate(profiles):
        design[:, i] = profile
    design[:, count:] = sky_basis(rows, most)
    design[:, count:][np.arange(most) >= sky_terms[:, None]] = 0
    return design


def solve(design: Floats, data: Floats, weight: Floats) -> ColumnFit:
    """Minimise chi-squared in each column. For two sources this is the paper's Appendix A."""
    weighted = design * weight[:, None, :]
    normal = weighted @ design.transpose(0, 2, 1)
    diagonal = np.einsum("xii->xi", normal)
    typical = diagonal.max(axis=1, keepdims=True)
    diagonal += _RIDGE * diagonal + np.where(typical > 0, typical, 1) / _SWITCHED_OFF
    covariance = np.linalg.inv(normal)
    amplitudes = covariance @ (weighted @ data[:, :, None])
    fitted = amplitudes.transpose(0, 2, 1) @ design
    return ColumnFit(amplitudes[..., 0], covariance, fitted[:, 0])


def fitted_variance(design: Floats, covariance: Floats) -> Floats:
    """Variance of the fitted value of each pixel."""
    return np.einsum("xir,xir->xr", covariance @ design, design)


def light(amplitudes: Floats, design: Floats, terms: slice | list[int]) -> Floats:
    """The pixels that some of the terms account for."""
    return (amplitudes[:, None, terms] @ design[:, terms])[:, 0]
