"""The measurements that the spectra of one frame and the averages of a series both allow."""

from abc import ABC, abstractmethod

import astropy.units as u
import numpy as np

from .._numerics.report.outcome import Fluxes
from .._reading.numbers import whole_number
from .._warnings import warn
from .bands import BandEnd, BandMeasurement, band_means, band_shares, ratio_of_means

_GAPS_IN_BAND = 0.05


class MeasuredSpectra(ABC):
    """Spectra with their whole errors."""

    _axes: u.Quantity  # (measured, column)
    _unit: u.UnitBase

    @property
    @abstractmethod
    def _fluxes(self) -> Fluxes: ...

    def band_flux(self, lower: BandEnd = None, upper: BandEnd = None) -> BandMeasurement:
        """Return each source's mean flux per column in a band, with its whole error.

        Parameters
        ----------
        lower, upper : `~astropy.units.Quantity`, optional
            The band's ends, by default those of the spectrum. Plain numbers serve for spectra in
            pixels. A column that an end cuts counts in part, and masked columns are left out.

        Returns
        -------
        BandMeasurement
            With one value for each source.
        """
        sources = list(range(self._fluxes.listed))
        mean, *covariances = self._band(sources, lower, upper, together=False)
        errors = (np.sqrt(np.diag(covariance)) for covariance in covariances)
        return BandMeasurement(*(values * self._unit for values in (mean, *errors)))

    def band_ratio(
        self,
        lower: BandEnd = None,
        upper: BandEnd = None,
        *,
        numerator: int = 1,
        denominator: int = 0,
    ) -> BandMeasurement:
        """Return the ratio of two sources' band fluxes, with their covariance in its error.

        Parameters
        ----------
        lower, upper : `~astropy.units.Quantity`, optional
            As for `band_flux`. A column masked in either source is left out of both.
        numerator, denominator : int
            Indices into `spectra`: by default the second source over the first.

        Returns
        -------
        BandMeasurement
        """
        last = self._fluxes.listed - 1
        pair = [whole_number("numerator", numerator, 0, last)]
        pair.append(whole_number("denominator", denominator, 0, last))
        figures = ratio_of_means(*self._band(pair, lower, upper, together=True))
        return BandMeasurement(*(figure * u.one for figure in figures))

    def _band(
        self, sources: list[int], lower: BandEnd, upper: BandEnd, *, together: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shares = band_shares(self._axes[sources], lower, upper)
        masked = self._fluxes.masked[sources]
        usable = shares * ~(masked.any(axis=0) if together else masked)
        lost = float((1 - usable.sum(axis=1) / shares.sum(axis=1)).max())
        if lost > _GAPS_IN_BAND:
            warn(f"{lost:.0%} of the band is masked, so the mean is of the rest. Narrow the band.")
        return band_means(self._fluxes, sources, usable)
