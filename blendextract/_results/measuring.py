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
    """The base class of results that hold spectra with statistical and systematic errors."""

    _axes: u.Quantity  # (measured, column)
    _unit: u.UnitBase

    @property
    @abstractmethod
    def _fluxes(self) -> Fluxes: ...

    @abstractmethod
    def _spectrum(self, index: int, flux: np.ndarray | None = None) -> Spectrum:
        """Return the spectrum of one measured source, with `flux` in place of its own if given."""

    @abstractmethod
    def _updated(self, update: Update, ratio: dict[str, Any], warnings: tuple[str, ...]) -> Self:
        """Return a new result that has the `update`, and records the `ratio` and `warnings`."""

    @property
    def error_modes(self) -> u.Quantity:
        """The systematic error as independent 1-sigma patterns, with shape (mode, source, column).

        Each mode is one way in which the spectra may be wrong together, such as light that has
        leaked from one source into another at all wavelengths. The true spectra are the measured
        ones, plus each mode times its own standard normal number, plus the noise. The modes add in
        quadrature to `systematic`. Masked columns are NaN.

        Examples
        --------
        >>> import numpy as np
        >>> from blendextract import deblend, simulate
        >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
        >>> result = deblend(ccd, template=16, sources=[44, 48])
        >>> np.allclose(np.sqrt((result.error_modes**2).sum(axis=0)), result.systematic)
        True
        """
        return listed_modes(self._fluxes) * self._unit

    def band_flux(self, lower: BandEnd = None, upper: BandEnd = None) -> BandMeasurement:
        """Return each source's mean flux per column in a band, with its total error.

        Use this in place of averaging a spectrum yourself. A spectrum's uncertainty leaves out the
        systematic error, which does not average down and so tends to dominate in a wide band.

        Parameters
        ----------
        lower, upper : `~astropy.units.Quantity`, optional
            The ends of the band, by default those of the spectrum. Plain numbers are accepted for
            spectra in pixels. A column that lies partly in the band counts in proportion, and
            masked columns are left out.

        Returns
        -------
        BandMeasurement
            The mean flux and its errors, with one value for each source.

        Examples
        --------
        >>> import astropy.units as u
        >>> from blendextract import deblend, simulate
        >>> truth = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1)
        >>> result = deblend(truth.image, 16, [44, 48], spectral_axis=truth.wavelengths)
        >>> flux, error = result.band_flux(4100 * u.AA, 4300 * u.AA)
        >>> print(flux[1].round(-2))
        1000.0 electron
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
        """Return the ratio of two sources' fluxes in a band, with its total error.

        The error allows for the covariance between the two fluxes, which is large in a close blend.

        Parameters
        ----------
        lower, upper : `~astropy.units.Quantity`, optional
            The ends of the band, as for `band_flux`. A column that is masked in either source is
            left out of both.
        numerator, denominator : int
            Indices into `spectra`. By default the second source is divided by the first.

        Returns
        -------
        BandMeasurement
            The ratio and its errors.

        Examples
        --------
        >>> from blendextract import deblend, simulate
        >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
        >>> result = deblend(ccd, template=16, sources=[44, 48])
        >>> ratio, error = result.band_ratio(50, 200)
        >>> print(f"{ratio:.2f}")
        0.05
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
        """Return a new result that is constrained by a known flux ratio of two sources in a band.

        A ratio from imaging shows how much of one star's light has leaked into the other's
        spectrum. The leak is correlated between wavelengths, so the ratio also corrects the spectra
        outside the band, and reduces their systematic errors. The correction is a Gaussian update
        through the `error_modes`, and needs no new fit.

        Calls may be chained for more bands or pairs. The fitted images and any light curves are not
        changed.

        Parameters
        ----------
        ratio, error : float
            The ratio, defined as in `band_ratio`, and its 1-sigma error.
        lower, upper, numerator, denominator
            As for `band_ratio`.

        Returns
        -------
        BlendResult or SeriesResult
            A new result of the same class.

        Warns
        -----
        BlendWarning
            If the ratio differs from the measured one by more than 3 sigma.

        Examples
        --------
        A ratio that is known in the first half of the spectrum also improves the second half:

        >>> from blendextract import deblend, simulate
        >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
        >>> result = deblend(ccd, template=16, sources=[44, 48])
        >>> better = result.with_ratio(0.05, 0.0001, 0, 127)
        >>> print(better.band_ratio(128, 255).error < result.band_ratio(128, 255).error)
        True
        """
        value = positive_number("ratio", ratio, [u.one], zero=True)
        sigma = positive_number("error", error, [u.one], zero=True)
        pair = self._pair(numerator, denominator)
        if pair[0] == pair[1]:
            raise ValueError("numerator and denominator must be different sources.")
        shares = self._shares(pair, lower, upper, together=True)
        if not shares.any(axis=1).all():
            raise ValueError(f"The band from {lower} to {upper} is wholly masked.")
        measured, noise, systematic = ratio_of_means(*band_means(self._fluxes, pair, shares))
        whole = float(np.hypot(noise, systematic))
        update = given_ratio(self._fluxes, pair, shares, value, sigma)
        band = self._axes[pair[0]][shares[0] > 0].value
        known = {
            "numerator": pair[0],
            "denominator": pair[1],
            "ratio": value,
            "error": sigma,
            "band": [float(band.min()), float(band.max())],
            "measured": [float(measured), whole],
        }
        said: tuple[str, ...] = ()
        if update.sigmas > _CONTRADICTS:
            said = (
                f"The ratio {value:.4g} +/- {sigma:.2g} is {update.sigmas:.1f} sigma from the "
                f"{measured:.4g} +/- {whole:.2g} that was measured, so the new spectra "
                "are not to be trusted. Check the band and the order of the sources, and whether "
                "one varies or loses more light at the slit.",
            )
            warn(*said)
        return self._updated(update, known, said)

    def sample(self, count: int, seed: Seed = None) -> u.Quantity:
        """Draw random spectra from the distribution of the errors about the measured ones.

        The samples include both the noise, with its covariance between sources and between columns,
        and the systematic `error_modes`. Use them to propagate the errors through your own
        analysis.

        Parameters
        ----------
        count : int
            The number of samples. Together they may hold at most 2**28 values, which is 2 GiB.
        seed : int or `numpy.random.Generator`, optional
            A seed that makes the samples repeatable.

        Returns
        -------
        `~astropy.units.Quantity`
            The fluxes, with shape (sample, source, column). Masked columns are NaN.

        Examples
        --------
        >>> from blendextract import deblend, simulate
        >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
        >>> result = deblend(ccd, template=16, sources=[44, 48])
        >>> result.sample(100, seed=1).shape
        (100, 2, 256)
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
        """Evaluate a function of the spectra, and propagate the errors through it.

        The statistical error is the scatter of the function over random draws of the noise. The
        systematic error is the quadrature sum of its changes when each of the `error_modes` is
        added to the spectra.

        Parameters
        ----------
        function : callable
            A function that takes the list of spectra and returns a number or an array, with or
            without a unit. It is called once for each error mode and each draw of the noise.
        samples : int
            The number of draws of the noise. The default gives the statistical error to 5%.
        seed : int or `numpy.random.Generator`, optional
            The seed for those draws.

        Returns
        -------
        BandMeasurement
            The function's value and its errors, in the function's unit.

        Examples
        --------
        Measure the colour of the companion, whose true spectrum is flat:

        >>> from blendextract import deblend, simulate
        >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
        >>> result = deblend(ccd, template=16, sources=[44, 48])
        >>> def colour(spectra):
        ...     return spectra[1].flux[:128].mean() / spectra[1].flux[128:].mean()
        >>> value, error = result.measure(colour, samples=20)
        >>> print(f"{value:.1f}")
        1.0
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
