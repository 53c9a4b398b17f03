"""All that a fit found, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Outcome:
    """Sources are in the order listed, templates, neighbours. The first two are `measured`."""

    listed: int
    flux: Floats  # (measured, column)
    covariance: Floats  # (column, measured, measured)
    masked: Bools  # (measured, column)
    error_modes: Floats  # (mode, measured, column): independent 1-sigma systematic errors
    positions: Floats  # (source,)
    position_errors: Floats  # (source,), NaN for one too faint to fit
    extents: Floats  # (source, 2): half-light radius and Sérsic index, NaN for a point
    traces: Floats  # (source, column)
    widths: Floats  # (source, column): FWHM of a point source
    shapes: Floats  # (source, column)
    chi2: Floats  # (column,)
    flags: Ints  # (column,)
    sky_noise: float  # of a typical pixel

    # The images cover only the fitted `rows` of a frame of `height` rows: (row, column).
    height: int
    rows: Ints
    model: Floats
    sky: Floats
    residual: Floats
    pixel_sigma: Floats
    rejected: Bools

    # For pictures: each source's mean light in a few runs of columns,
    cut_columns: Ints  # (cut, 2): first and stop
    cut_light: Floats  # (cut, source, row)
    # and the reference star's centre, FWHM and shape, fitted bin by bin.
    reference: int
    bin_columns: Floats  # (bin,)
    bin_values: Floats  # (bin, 3)
    bin_errors: Floats  # (bin, 3)

    @cached_property
    def sigma(self) -> Floats:
        """The error (measured, column) from each column's own noise; NaN where masked."""
        return np.where(self.masked, np.nan, np.sqrt(np.einsum("xii->ix", self.covariance)))

    @cached_property
    def systematic(self) -> Floats:
        return np.where(self.masked, np.nan, np.linalg.norm(self.error_modes.astype(float), axis=0))

    def hit_columns(self, source: int) -> Ints:
        """The column of each rejected pixel within 1 FWHM of a source."""
        row, column = np.nonzero(self.rejected)
        distance = abs(self.rows[row] - self.traces[source, column])
        return column[distance <= np.maximum(self.widths[source, column], 1)]

    def role(self, source: int) -> str:
        """The word for a source's role, as result files store it."""
        if source < self.listed:
            return "source"
        return "template" if source < len(self.flux) else "neighbour"
