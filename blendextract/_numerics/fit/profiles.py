"""From a model to each source's profile P_k(y; x). Every step of the fit gets it from here."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats
from ..profile.arguments import AMPLITUDES, EXTENT, GEOMETRY
from ..profile.extended import blurred_slopes, sersic_blur
from ..profile.tables import ProfileSlopes
from .model import LOG_FWHM_RANGE, Model

_LOG_EXTENT_RANGE = np.log([[0.05, 0.25], [300.0, 8.0]])  # least and most of size and index
_WIDTH_SAMPLES = 33  # columns; the correction changes slowly


@dataclass(frozen=True, eq=False)
class Profiles:
    """A model's profiles at some columns, or at the middles of some bins."""

    model: Model
    basis: Floats  # (column, term): the polynomials' there
    offsets: Floats | float = 0.0  # (column, 3), added to every centre, log width and shape

    def geometry(self, source: int) -> tuple[Floats, Floats, Floats]:
        """The centre, FWHM and shape (column,) of a source's core."""
        values = self.basis @ self.model.arguments[source, GEOMETRY].T + self.offsets
        centre, log_width, shape = values.T
        return centre, np.exp(np.clip(log_width, *LOG_FWHM_RANGE)), shape

    def centre(self, source: int) -> Floats:
        """A source's row (column,)."""
        return self.geometry(source)[0]

    def amplitudes(self, source: int) -> Floats:
        """Of the modes (column, mode) of a source's correction."""
        return self.basis @ self.model.arguments[source, AMPLITUDES].T

    def extent(self, source: int) -> tuple[float, float]:
        """Half-light radius and Sérsic index of an extended source."""
        size, index = np.exp(np.clip(self.model.arguments[source, EXTENT, 0], *_LOG_EXTENT_RANGE))
        return size, index

    def full_width(self, source: int) -> Floats:
        """The FWHM (column,) of a point source's whole profile, correction included."""
        _, fwhm, shape = self.geometry(source)
        sampled = np.linspace(0, len(fwhm) - 1, _WIDTH_SAMPLES).round().astype(int)
        factor = self.model.tables.full_width(shape[sampled], self.amplitudes(source)[sampled])
        return fwhm * np.interp(np.arange(len(fwhm)), sampled, factor)

    def shares(self, source: int, edges: Floats) -> Floats:
        """P_k (column, row): a source's share of light in the pixels between `edges` (row + 1,)."""
        centre, fwhm, shape = self.geometry(source)
        u = edges - centre[:, None]
        u /= fwhm[:, None]
        shares = self.model.tables.shares(u, shape, self.amplitudes(source))
        if self.model.sources[source].extent:
            return shares @ sersic_blur(*self.extent(source), len(edges) - 1)
        return shares

    def slopes(self, source: int, edges: Floats) -> ProfileSlopes:
        """As `shares`, with the derivatives by each argument of the profile."""
        centre, fwhm, shape = self.geometry(source)
        u = (edges - centre[:, None]) / fwhm[:, None]
        point = self.model.tables.slopes(u, fwhm, shape, self.amplitudes(source))
        if self.model.sources[source].extent:
            return blurred_slopes(point, *self.extent(source))
        return point

    def shifted(self, source: int, edges: Floats, shifts: Floats) -> Floats:
        """The profiles (column, row, shift) of stars that lie `shifts` rows from a source."""
        centre, fwhm, shape = self.geometry(source)
        u = (edges - (centre[:, None] + shifts)[..., None]) / fwhm[:, None, None]
        # Laid end to end, they share one look-up. Their seams are dropped.
        shares = self.model.tables.shares(u.reshape(len(u), -1), shape, self.amplitudes(source))
        return np.pad(shares, ((0, 0), (0, 1))).reshape(u.shape)[..., :-1].transpose(0, 2, 1)
