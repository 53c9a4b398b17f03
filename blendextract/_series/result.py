"""The result of deblending a series of frames."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from astropy.table import QTable
from astropy.time import Time
from astropy.timeseries import TimeSeries
from astropy.utils.masked import Masked
from ndcube import NDCollection, NDCube
from ndcube.extra_coords import QuantityTableCoordinate, TimeTableCoordinate
from specutils import Spectrum, SpectrumList

from .._files.names import Readable, Writable
from .._numerics.report.outcome import Fluxes
from .._reading.variance import as_uncertainty
from .._results.bands import BandEnd
from .._results.measuring import MeasuredSpectra
from .._results.propagation import Update
from .._results.record import with_known_ratio
from .._results.rendering import as_html, as_text
from .._results.result import BlendResult
from .._results.spectrum import extracted_spectrum
from .file import read_series, write_series
from .light_curves import as_bands
from .record import SeriesRecord
from .summary import describe, source_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXIS_TYPES = {u.m: "em.wl", u.Hz: "em.freq", u.J: "em.energy", u.m**-1: "em.wavenumber"}


class SeriesResult(MeasuredSpectra):
    """The averaged spectra, trailed spectrograms and light curves of a series of frames.

    It is returned by `deblend_series` and `SeriesResult.read`. Frames and sources are in the order
    in which they were given, and all spectra are on the wavelengths of the first usable frame.
    `band_flux`, `band_ratio`, `measure` and `sample` work on the averaged spectra, and `results`
    holds the fit of each frame.

    Examples
    --------
    >>> from blendextract import deblend_series, simulate
    >>> frames = [
    ...     simulate([44, 48], [5000, 1000], template=16, shape=(64, 256), seed=k).image
    ...     for k in range(2)
    ... ]
    >>> series = deblend_series(frames, template=16, sources=[44, 48])
    >>> primary, companion = series.spectra
    >>> print(companion.flux.mean().round(-2))
    1000.0 electron
    >>> series.spectrograms["source_1"].data.shape
    (2, 256)
    >>> print(series.results[1].positions.round())
    [44. 48.]
    """

    def __init__(self, record: SeriesRecord) -> None:
        self._record = record
        self._axes, self._unit = record.axes, record.unit

    @property
    def _fluxes(self) -> Fluxes:
        return self._record.average

    def __reduce__(self) -> tuple[Any, ...]:
        return SeriesResult, (self._record,)

    def __repr__(self) -> str:
        return as_text(describe(self._record))

    def _repr_html_(self) -> str:
        return as_html(describe(self._record))

    @property
    def results(self) -> Sequence[BlendResult | None]:
        """Each frame's `BlendResult`, or None for one that could not be fitted."""
        return self._record.results

    @cached_property
    def spectra(self) -> SpectrumList:
        """Each source's averaged spectrum, on the flux scale of one frame of median throughput.

        The frames are divided by their ``throughput`` (see `frames`) and averaged with `weights`.
        The uncertainty is the statistical error alone; see `systematic`.
        """
        return SpectrumList(self._spectrum(i) for i in range(self._record.listed))

    @property
    def systematic(self) -> u.Quantity:
        """The 1-sigma systematic error of the `spectra`, with shape (source, column).

        It comes from the profile, the positions and an uneven sky. The profile has much the same
        error in every exposure, so most of this error averages down neither with more frames nor
        over a band; see `band_flux`.
        """
        return self._fluxes.systematic[: self._record.listed] * self._record.unit

    @property
    def covariance(self) -> u.Quantity:
        """The statistical covariance of the averages, with shape (column, source, source)."""
        listed = slice(self._record.listed)
        return self._fluxes.covariance[:, listed, listed] * self._record.unit**2

    @cached_property
    def templates(self) -> SpectrumList:
        """The averaged spectrum of each template star."""
        record = self._record
        return SpectrumList(self._spectrum(i) for i in range(record.listed, len(record.flux)))

    @property
    def weights(self) -> np.ndarray:
        """The weight of each frame in the average, with shape (source, frame).

        The weights depend on the sky, the seeing and the throughput. They do not depend on the
        source's flux in each frame, since that would bias the average of a variable source.
        """
        return self._record.weights[: self._record.listed].copy()

    @property
    def positions(self) -> np.ndarray:
        """Each source's position in the first usable frame, in pixels."""
        return self._record.positions[: self._record.listed].copy()

    @property
    def times(self) -> Time | None:
        """The middle of each exposure, or None if a usable frame has no time.

        Its ``location`` is the observatory's, where the headers give it.
        """
        record = self._record
        if np.isnan(record.frames["mjd"]).any():
            return None
        place = None if record.places is None else EarthLocation(*record.places.T, unit=u.m)
        return Time(record.frames["mjd"], format="mjd", scale=record.time_scale, location=place)

    @property
    def frames(self) -> QTable:
        """A table of the observing conditions and the quality of the fit, with a row per frame.

        Its columns are:

        * ``name``, ``mjd`` and ``exposure``, which identify the frame.
        * ``shift``: the offset along the slit from the first frame.
        * ``flexure``: the offset along the dispersion, or NaN if no lines show it. For frames with
          their own wavelengths, it is the offset that remains after those are applied.
        * ``fwhm``: the width of a point source.
        * ``sky``: the median sky level per pixel.
        * ``throughput``: the template's counts, or without a template the exposure time, divided by
          the median over all frames.
        * ``transparency``: the template's count rate, divided by the median over all frames.
        * ``chi2``: the median reduced chi-squared.
        * ``rejected``: the number of pixels rejected on the sources.
        * ``masked``: whether the frame is left out of the averages and light curves.
        * ``note``: any warnings, or the reason for masking the frame.
        """
        return QTable(self._record.frames, units=self._record.frame_units)

    @cached_property
    def spectrograms(self) -> NDCollection:
        """The trailed spectrograms, each an `~ndcube.NDCube` with axes (time, wavelength).

        The keys are ``"source_0"``, ``"template_0"`` and so on. The fluxes are resampled to the
        first frame's wavelengths, but not scaled by the throughput. The mask includes the spikes
        that the averages leave out. If there are no `times`, the first axis is the frame's number.
        """
        record = self._record
        names = [f"source_{i}" for i in range(record.listed)]
        names += [f"template_{i}" for i in range(len(record.flux) - record.listed)]
        return NDCollection(
            [(name, self._cube(i)) for i, name in enumerate(names)], aligned_axes=(0,)
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were raised. Similar warnings from several frames are merged."""
        return self._record.warnings

    @property
    def meta(self) -> dict[str, Any]:
        """A record of how the result was made: the version, the positions given and the options."""
        return self._record.meta

    def summary(self) -> QTable:
        """Return a table with a row for each source.

        The first columns are the source's ``position``, the mean ``flux`` per column of its
        average, the whole ``error`` of that flux, and ``trust``, as in `BlendResult.summary`. Every
        warning of a series counts against all of its sources, and ``trust`` also says if the
        exposures disagree.

        Then come ``snr`` (the median per column), ``systematic`` (as a share of the flux),
        ``rejected`` (the columns of all frames that held a spike), ``masked`` (columns) and, if any
        source is extended, its ``size`` and Sérsic ``index``.

        ``chi2`` tests the source's light curve against a constant, with ``dof`` degrees of
        freedom, and ``scatter`` is that curve's rms as a share of the flux. A large ``chi2`` means
        that the source varies, or that its slit losses differ from the template's.
        """
        return source_table(self._record)

    def light_curve(
        self,
        lower: BandEnd | Sequence[BandEnd] | np.ndarray = None,
        upper: BandEnd | Sequence[BandEnd] | np.ndarray = None,
        *,
        relative: bool | None = None,
    ) -> TimeSeries:
        """Return the sources' fluxes against time, in one band or in each of several.

        Parameters
        ----------
        lower, upper : `~astropy.units.Quantity`, optional
            The ends of the band, as for `band_flux`, or arrays with the ends of several bands.
        relative : bool, optional
            Whether to divide by the template's flux in the band, which removes the effect of cloud
            and of the slit losses that the two share. The default is True if there is a template.
            Several templates are summed.

        Returns
        -------
        `~astropy.timeseries.TimeSeries`
            A table with the columns ``flux_0``, ``error_0``, ``flux_1`` and so on. For several
            bands each has the shape (frame, band). The errors include those of each frame's
            profile and positions, but not the part that shifts the whole curve. A value is masked
            if its frame is masked, or if more than a fifth of the band is.

        Examples
        --------
        The times normally come from the headers, but simulated frames have none:

        >>> from blendextract import deblend_series, simulate
        >>> frames = [
        ...     simulate([44, 48], [5000, 1000], template=16, shape=(64, 256), seed=k).image
        ...     for k in range(2)
        ... ]
        >>> times = ["2024-03-01T02:00:00", "2024-03-01T02:10:00"]
        >>> curve = deblend_series(frames, template=16, sources=[44, 48], times=times).light_curve()
        >>> curve.colnames
        ['time', 'flux_0', 'error_0', 'flux_1', 'error_1']
        >>> print(curve["flux_1"].unmasked.round(3))
        [0.025 0.025]
        """
        record, times = self._record, self.times
        has_template = record.listed < len(record.flux)
        relative = has_template if relative is None else relative
        if relative and not has_template:
            raise ValueError("A relative light curve needs a template; give relative=False.")
        if times is None:
            raise ValueError(
                "The frames' headers do not all give a time, such as DATE-OBS or MJD-OBS, on "
                "scales that convert. Give times= to deblend_series."
            )
        bands, many = as_bands(lower, upper, record.axes)
        curves, columns = record.light_curves(bands, relative), {}
        for source, curve in enumerate((curves if many else curves[..., 0]).swapaxes(0, 1)):
            for name, values in zip(("flux", "error"), curve, strict=True):
                quantity = values * (u.one if relative else record.unit)
                columns[f"{name}_{source}"] = Masked(quantity, mask=np.isnan(values))
        return TimeSeries(columns, time=times)

    def plot(self, panel: str | None = None, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the series on one page, or one of its panels alone.

        Parameters
        ----------
        panel : {"spectrograms", "light_curves", "spectra", "conditions"}, optional
            The panel to draw alone.
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw in, by default a new one from pyplot. For the whole page, it is
            made taller if the sources need more room.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        from .plot import plot_series

        return plot_series(self._record, panel, figure)

    def write(self, path: Writable, *, overwrite: bool = False) -> None:
        """Write the series and every frame's result to one FITS file; see :doc:`/files`.

        Parameters
        ----------
        path : path-like or file-like
            The file to write. A name that ends in ``.gz`` is compressed.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> from blendextract import deblend_series, simulate
        >>> frames = [
        ...     simulate([44, 48], [5000, 1000], template=16, shape=(64, 256), seed=k).image
        ...     for k in range(2)
        ... ]
        >>> deblend_series(frames, template=16, sources=[44, 48]).write("night.fits")
        >>> from blendextract import SeriesResult
        >>> len(SeriesResult.read("night.fits").results)
        2
        """
        write_series(self._record, path, overwrite)

    @classmethod
    def read(cls, path: Readable) -> "SeriesResult":
        """Read a series that `write` saved. Each frame's result is loaded only when it is needed.

        Parameters
        ----------
        path : path-like, file-like or `~astropy.io.fits.HDUList`
            The file to read.

        Returns
        -------
        SeriesResult
        """
        return cls(read_series(path))

    def _spectrum(self, index: int, flux: np.ndarray | None = None) -> Spectrum:
        record = self._record
        flux, variance = (
            record.mean_flux[index] if flux is None else flux,
            record.mean_variance[index],
        )
        return extracted_spectrum(record, index, flux, variance.copy(), record.positions[index])

    def _updated(self, update: Update, ratio: dict[str, Any], warnings: tuple[str, ...]) -> Self:
        record = self._record
        errors = replace(record.errors, error_modes=update.error_modes)
        meta, said = with_known_ratio(record.meta, ratio), record.warnings + warnings
        return type(self)(
            replace(record, mean_flux=update.flux, stored_errors=errors, meta=meta, warnings=said)
        )

    def _cube(self, index: int) -> NDCube:
        record, times = self._record, self.times
        axis = record.axes[index]
        kinds = (kind for unit, kind in _AXIS_TYPES.items() if axis.unit.is_equivalent(unit))
        across = QuantityTableCoordinate(
            axis, names="wavelength", physical_types=next(kinds, "custom:column")
        )
        if times is None:
            numbers = np.arange(len(record.results)) * u.pix
            down = QuantityTableCoordinate(numbers, names="frame", physical_types="custom:frame")
        else:
            plain = Time(times.mjd, format="mjd", scale=times.scale)  # gwcs takes one place only
            down = TimeTableCoordinate(
                plain if np.shape(times.location) else times, names="time", physical_types="time"
            )
        return NDCube(
            record.flux[index].copy(),
            wcs=(across & down).wcs,
            uncertainty=as_uncertainty(record.variance[index], record.uncertainty_class),
            mask=np.isnan(record.flux[index]) | record.hits[index],
            unit=record.unit,
            meta={"position": float(record.positions[index])},
        )
