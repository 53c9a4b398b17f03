"""Resample a spectrum onto another grid of wavelengths, and keep its lines sharp.

Linear interpolation would lower a narrow line by a tenth, and correlate the noise of neighbouring
columns. The windowed sinc of Lanczos (Duchon 1979) has almost neither fault. Its kernel is w(d) =
sinc(d) sinc(d / 6) for a distance of |d| < 6 columns. Where the two grids coincide, the spectrum is
unchanged.
"""

from functools import cached_property

import astropy.units as u
import numpy as np
from scipy.sparse import csr_array

from .._numerics.base.arrays import Bools, Floats, Ints, bridged

_SAME_COLUMN = 0.02  # pixels
_LOBES = 6
_LOST = 0.3  # the weight on masked columns at which a new column is masked too


class Resampler:
    """Resamples spectra from the `given` wavelengths (column,) to the `wanted` ones."""

    def __init__(self, given: u.Quantity, wanted: u.Quantity) -> None:
        have, want = given.to_value(wanted.unit, u.spectral()), wanted.value
        sign, self._count = 1 if have[-1] >= have[0] else -1, len(have)
        margin = _SAME_COLUMN * np.ptp(have) / len(have)
        self._inside = (want >= have.min() - margin) & (want <= have.max() + margin)
        place = np.interp(sign * want, sign * have, np.arange(len(have)))
        #: The given column (column,) that is nearest to each wanted one.
        self.nearest: Ints = place.round().astype(int)
        self._place = np.where(abs(place - self.nearest) < _SAME_COLUMN, self.nearest, place)

    @cached_property
    def _weights(self) -> csr_array:
        """w (wanted, given). The spectrum is taken to be level beyond its ends."""
        if (self._place == self.nearest).all():
            columns, weights = self.nearest[:, None], np.ones((len(self.nearest), 1))
        else:
            columns = self._place.astype(int)[:, None] + np.arange(1 - _LOBES, _LOBES + 1)
            distance = columns - self._place[:, None]
            weights = np.sinc(distance) * np.sinc(distance / _LOBES)
            weights /= weights.sum(axis=1, keepdims=True)
        rows = np.repeat(np.arange(len(columns)), columns.shape[1])
        places = rows, columns.clip(0, self._count - 1).ravel()
        return csr_array((weights.ravel(), places), shape=(len(columns), self._count))

    def lost(self, masked: Bools) -> Bools:
        """Mark the wanted columns that depend on `masked` ones, or lie beyond the given ones."""
        return (abs(self._weights) @ masked.astype(float) > _LOST) | ~self._inside

    def values(self, given: Floats) -> Floats:
        """Resample a spectrum as Σ w F. NaN marks a masked column, in both input and result."""
        return np.where(self.lost(np.isnan(given)), np.nan, self._weights @ bridged(given))

    def variance(self, given: Floats) -> Floats:
        """Resample a variance as Σ w² V / Σ w².

        The variance of one new column is Σ w² V, but resampling also correlates the columns
        slightly. Dividing by Σ w², which is at least 0.88, makes up for that. A band or a fitted
        line then gets its true error when the columns are treated as independent.
        """
        squares = self._weights.power(2)
        mean = squares @ bridged(given) / squares.sum(axis=1)
        return np.where(self.lost(np.isnan(given)), np.nan, mean)

    def patterns(self, given: Floats, masked: Bools) -> Floats:
        """Resample error modes (mode, column). They are 0 in the columns that are `lost`."""
        return (self._weights @ np.where(masked, 0, given).T).T * ~self.lost(masked)
