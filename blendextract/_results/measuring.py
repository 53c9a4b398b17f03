"""The measurements that the spectra of one frame and the averages of a series both allow."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import astropy.units as u
import numpy as np
from specutils import Spectrum, SpectrumList

from .._numerics.base.bins import even_bounds
from .._numerics.report.outcome import Fluxes
from .._reading.numbers import positive_number, whole_number
from .._warnings import warn
from .bands import BandEnd, BandMeasurement, band_means, band_shares, ratio_of_means
from .propagation import Update, draw_noise, given_ratio, listed_modes

_GAPS_IN_BAND = 0.05
_CONTRADICTS = 3.0  # sigma
_MOST_VALUES = 2**28  # in all samples together, which is 2 GiB
_MOST_SAMPLES = 10**6
_BATCH = 2**20  # values that are drawn at once

Seed = int | np.random.Generator | None


class MeasuredSpectra(ABC):
    """Spectra with their whole errors."""

    _axes: u.Quantity  # (measured, column)
    _unit: u.UnitBase

    @property
    @abstractmethod
    def _fluxes(self) -> Fluxes: ...

    @abstractmethod
    def _spectrum(self, index: int, flux: np.ndarray | None = None) -> Spectrum:
        """One measured source's spectrum, with its own or another `flux`."""

    @abstractmethod
    def _updated(self, update: Update, ratio: dict[str, Any], warnings: tuple[str, ...]) -> Self:
        """A new result, with a `ratio` and its `warnings` recorded."""

    @property
    def error_modes(self) -> u.Quantity:
        """Independent 1-sigma patterns (mode, source, column) of the systematic error.

        The true spectra are the measured ones plus each mode times a standard normal number, plus
        the noise. The modes' squares add up to ``systematic`` squared. Masked columns are NaN.
        """
        return listed_modes(self._fluxes) * self._unit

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
        pair = self._pair(numerator, denominator)
        figures = ratio_of_means(*self._band(pair, lower, upper, together=True))
        return BandMeasurement(*(figure * u.one for figure in figures))

    def with_ratio(
        self,
        ratio: float,
        error: float,
        lower: BandEnd = None,
        upper: BandEnd = None,
        *,
        numerator: int = 1,
        denominator: int = 0,
    ) -> Self:
        """Return a new result, given the ratio of two sources' fluxes in a band.

        A ratio from imaging shows how much of one star's light has leaked into the other. That
        mends the spectra at other wavelengths too, and narrows their systematic errors. Calls may
        be chained for more bands or pairs. The fitted images and any light curves stay as they are.

        Parameters
        ----------
        ratio, error : float
            The ratio, as `band_ratio` would give it, and its 1-sigma error.
        lower, upper, numerator, denominator
            As for `band_ratio`.

        Warns
        -----
        BlendWarning
            If the ratio is over 3 sigma from the one measured.
        """
        value = positive_number("ratio", ratio, [u.one], zero=True)
        sigma = positive_number("error", error, [u.one], zero=True)
        pair = self._pair(numerator, denominator)
        if pair[0] == pair[1]:
            raise ValueError("numerator and denominator must be different sources.")
        shares = self._shares(pair, lower, upper, together=True)
        if not shares.any(axis=1).all():
            raise ValueError(f"The band from {lower} to {upper} is wholly masked.")
        measured, *errors = ratio_of_means(*band_means(self._fluxes, pair, shares))
        update = given_ratio(self._fluxes, pair, shares, value, sigma)
        band = self._axes[pair[0]][shares[0] > 0].value
        known = {
            "numerator": pair[0],
            "denominator": pair[1],
            "ratio": value,
            "error": sigma,
            "band": [float(band.min()), float(band.max())],
            "measured": [float(measured), float(np.hypot(*errors))],
        }
        said: tuple[str, ...] = ()
        if update.sigmas > _CONTRADICTS:
            said = (
                f"The ratio {value:.4g} +/- {sigma:.2g} is {update.sigmas:.1f} sigma from the "
                f"{measured:.4g} +/- {np.hypot(*errors):.2g} that was measured, so the new spectra "
                "are not to be trusted. Check the band and the order of the sources, and whether "
                "one varies or loses more light at the slit.",
            )
            warn(*said)
        return self._updated(update, known, said)

    def sample(self, count: int, seed: Seed = None) -> u.Quantity:
        """Return random spectra (sample, source, column) that scatter as the true ones may.

        They have all the errors: the noise, with its covariance between sources and columns, and
        the `error_modes`. Masked columns are NaN.

        Parameters
        ----------
        count : int
            The number of samples. Together they may have 2**28 values, which is 2 GiB.
        seed : int or `numpy.random.Generator`, optional
            For samples that can be repeated.
        """
        fluxes, random = self._fluxes, np.random.default_rng(seed)
        modes, flux = listed_modes(fluxes), fluxes.flux[: fluxes.listed]
        count = whole_number("count", count, 1, _MOST_VALUES // max(flux.size, len(modes)))
        samples = draw_noise(fluxes, count, random)
        samples += flux + np.tensordot(random.standard_normal((count, len(modes))), modes, 1)
        return samples << self._unit

    def measure(
        self, function: Callable[[SpectrumList], Any], *, samples: int = 200, seed: Seed = 0
    ) -> BandMeasurement:
        """Return any number that is made from the spectra, with its whole error.

        Parameters
        ----------
        function : callable
            It takes the list of spectra, and gives a number or an array, with or without a unit.
            It is called once for each of the `error_modes` and each sample of the noise.
        samples : int
            The draws of the noise. The default gives the statistical error to 5%.
        seed : int or `numpy.random.Generator`, optional
            Of those draws.

        Returns
        -------
        BandMeasurement
            It unpacks as ``value, error``, in the function's unit.
        """
        fluxes, random = self._fluxes, np.random.default_rng(seed)
        flux = fluxes.flux[: fluxes.listed]
        count = whole_number("samples", samples, 2, _MOST_SAMPLES)

        def of(flux: np.ndarray) -> u.Quantity:
            spectra = SpectrumList(self._spectrum(i, each) for i, each in enumerate(flux))
            return u.Quantity(function(spectra), dtype=float, subok=False)

        value = of(flux)
        changes = [of(flux + mode) - value for mode in listed_modes(fluxes)]
        batches = np.diff(even_bounds(count, count * flux.size // _BATCH))
        draws = [of(flux + each) for n in batches for each in draw_noise(fluxes, n, random)]
        systematic = np.linalg.norm(u.Quantity([0 * value, *changes]), axis=0)
        statistical = u.Quantity(draws).std(axis=0, ddof=1)
        if not np.isfinite(u.Quantity([value, statistical, systematic])).all():
            warn(
                "The function gave NaN or infinity, for the spectra or for a draw of their errors. "
                "Masked columns are NaN, so leave them out, as numpy.nanmean does."
            )
        return BandMeasurement(value, statistical, systematic)

    def _pair(self, numerator: int, denominator: int) -> list[int]:
        last = self._fluxes.listed - 1
        top = whole_number("numerator", numerator, 0, last)
        return [top, whole_number("denominator", denominator, 0, last)]

    def _band(
        self, sources: list[int], lower: BandEnd, upper: BandEnd, *, together: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shares = self._shares(sources, lower, upper, together=together)
        return band_means(self._fluxes, sources, shares)

    def _shares(
        self, sources: list[int], lower: BandEnd, upper: BandEnd, *, together: bool
    ) -> np.ndarray:
        shares = band_shares(self._axes[sources], lower, upper)
        masked = self._fluxes.masked[sources]
        usable = shares * ~(masked.any(axis=0) if together else masked)
        lost = float((1 - usable.sum(axis=1) / shares.sum(axis=1)).max())
        if lost > _GAPS_IN_BAND:
            warn(f"{lost:.0%} of the band is masked, so the mean is of the rest. Narrow the band.")
        return usable
