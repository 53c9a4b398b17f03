"""The result of deblending a series of frames."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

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
from .._numerics.base.robust import finite_median
from .._reading.variance import as_uncertainty
from .._results.bands import BandEnd
from .._results.result import BlendResult
from .._results.spectrum import extracted_spectrum
from .._results.summary import warning_lines
from .file import read_series, write_series
from .record import FRAME_UNITS, SeriesRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXIS_TYPES = {u.m: "em.wl", u.Hz: "em.freq", u.J: "em.energy", u.m**-1: "em.wavenumber"}


class SeriesResult:
    """Averaged spectra, trailed spectrograms and light curves of a series of frames.

    It comes from `deblend_series` or `SeriesResult.read`. Frames and sources are in the order in
    which they were given. Spectra are on the wavelengths of the first usable frame; others are
    interpolated linearly only if theirs differ by a fraction of a pixel.
    """

    def __init__(self, record: SeriesRecord) -> None:
        self._record = record

    def __reduce__(self) -> tuple[Any, ...]:
        return SeriesResult, (self._record,)

    def __repr__(self) -> str:
        record = self._record
        masked = record.frames["masked"]
        seeing, chi2 = record.frames["fwhm"][~masked], record.frames["chi2"][~masked]
        lines = [
            f"SeriesResult: {len(masked)} frames, {masked.sum()} masked; "
            f"FWHM {seeing.min():.2f} to {seeing.max():.2f} px; median chi2 {np.median(chi2):.2f}"
        ]
        for source, position in enumerate(self.positions):
            flux, variance = record.mean_spectrum(source)
            snr = finite_median(flux / np.sqrt(variance))
            lines.append(f"source {source} at {position:.2f}: snr {snr:.1f} in the average")
        return "\n".join([*lines, *warning_lines(record.warnings)])

    @property
    def results(self) -> Sequence[BlendResult | None]:
        """Each frame's `BlendResult`, or None for one that could not be fitted."""
        return self._record.results

    @cached_property
    def spectra(self) -> SpectrumList:
        """Each source's averaged spectrum, as in one frame of the median throughput.

        Frames are scaled by their ``throughput`` and averaged with `weights`. The uncertainty is
        from the noise alone; see `systematic`.
        """
        return SpectrumList(self._average(i) for i in range(self._record.listed))

    @property
    def systematic(self) -> u.Quantity:
        """The 1-sigma error (source, column) of `spectra` from profile, positions and uneven sky.

        It is the average of the frames' `BlendResult.systematic`, whose causes last all night. So
        it falls neither with more frames nor in a band.
        """
        return self._record.systematic[: self._record.listed] * self._record.unit

    @cached_property
    def templates(self) -> SpectrumList:
        """The averaged spectrum of each template star."""
        record = self._record
        return SpectrumList(self._average(i) for i in range(record.listed, len(record.flux)))

    @property
    def weights(self) -> np.ndarray:
        """Each frame's share (source, frame) of the average.

        It follows from sky, seeing and throughput, and not from the source's flux in that frame.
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
        """Seeing and quality, with a row for each frame.

        The columns are ``name``, ``mjd``, ``exposure``, ``shift`` along the slit from the first
        frame, ``fwhm``, ``throughput`` (the template's counts, or else the exposure time, over the
        median), ``transparency`` (its count rate over the median), ``chi2``, ``rejected`` pixels
        on the sources, ``masked``, and a ``note`` with any warnings or the reason for masking.
        """
        return QTable(self._record.frames, units=FRAME_UNITS)

    @cached_property
    def spectrograms(self) -> NDCollection:
        """An `~ndcube.NDCube` (time, wavelength) for ``"source_0"``, ``"template_0"`` and so on.

        The fluxes are as extracted. With no `times`, the first axis is the frame's number.
        """
        record = self._record
        names = [f"source_{i}" for i in range(record.listed)]
        names += [f"template_{i}" for i in range(len(record.flux) - record.listed)]
        return NDCollection(
            [(name, self._cube(i)) for i, name in enumerate(names)], aligned_axes=(0,)
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were raised, with like ones from many frames joined."""
        return self._record.warnings

    @property
    def meta(self) -> dict[str, Any]:
        """How the result was made."""
        return self._record.meta

    def light_curve(
        self, lower: BandEnd = None, upper: BandEnd = None, *, relative: bool | None = None
    ) -> TimeSeries:
        """Return the sources' fluxes in a band against time.

        Parameters
        ----------
        lower, upper : `~astropy.units.Quantity`, optional
            The band's ends, as for `BlendResult.band_flux`.
        relative : bool, optional
            Whether to divide by the template's flux in the band, which removes slit losses and
            cloud. By default, yes if there is a template. Several templates are summed.

        Returns
        -------
        `~astropy.timeseries.TimeSeries`
            With ``flux_0``, ``error_0``, ``flux_1`` and so on. The errors include those of each
            frame's profile and positions. A value is masked if its frame is, or over a fifth of
            the band.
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
        columns = {}
        for source, curve in enumerate(record.band(lower, upper, relative).swapaxes(0, 1)):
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
            An empty figure to draw in. By default a new one from pyplot.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        from .plot import plot_series

        return plot_series(self._record, panel, figure)

    def write(self, path: Writable, *, overwrite: bool = False) -> None:
        """Write the whole result, with every frame's, to one FITS file; see :doc:`/files`."""
        write_series(self._record, path, overwrite)

    @classmethod
    def read(cls, path: Readable) -> "SeriesResult":
        """Read what `write` made. Each frame's result is read when it is asked for."""
        return cls(read_series(path))

    def _average(self, index: int) -> Spectrum:
        record = self._record
        return extracted_spectrum(
            record, index, *record.mean_spectrum(index), record.positions[index]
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
            mask=np.isnan(record.flux[index]),
            unit=record.unit,
            meta={"position": float(record.positions[index])},
        )
