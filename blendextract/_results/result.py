"""The result of deblending one frame."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.table import QTable
from specutils import Spectrum, SpectrumList

from .._files.names import Readable, Writable
from .._numerics.base import arrays
from .._numerics.report.outcome import Fluxes
from .file import read_result, write_result
from .measuring import MeasuredSpectra
from .propagation import Update
from .record import Record, with_known_ratio
from .rendering import as_html, as_text
from .spectrum import extracted_spectrum
from .summary import describe, source_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BlendResult(MeasuredSpectra):
    """The separated spectra of one frame, with their errors and the diagnostics of the fit.

    It is returned by `deblend` and `BlendResult.read`, and is the ``result`` of a `BlendExtract` or
    `ProfileExtract`. Sources are in the order in which they were given, and a *column* is one pixel
    along the dispersion. The images have the frame's shape and orientation, but hold values only in
    the rows that were fitted.

    There are two kinds of error. The uncertainty of each of the `spectra` is the statistical error,
    which averages down over many columns. The `systematic` error comes from the profile, the
    positions and an uneven sky, and does not average down. `band_flux`, `band_ratio`, `measure` and
    `sample` include both.

    Examples
    --------
    >>> from blendextract import deblend, simulate
    >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
    >>> result = deblend(ccd, template=16, sources=[44, 48])
    >>> primary, companion = result.spectra
    >>> flux, error = result.band_flux()
    >>> print(flux[1].round(-2))
    1000.0 electron
    >>> result.systematic.shape, result.residual.shape
    ((2, 256), (64, 256))
    >>> result.warnings
    ()
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._outcome = record.outcome
        self._listed = slice(record.outcome.listed)
        self._axes, self._unit = record.axes, record.unit

    @property
    def _fluxes(self) -> Fluxes:
        return self._outcome

    def __reduce__(self) -> tuple[Any, ...]:
        return BlendResult, (self._record,)

    def __repr__(self) -> str:
        return as_text(describe(self._record))

    def _repr_html_(self) -> str:
        return as_html(describe(self._record))

    @cached_property
    def spectra(self) -> SpectrumList:
        """The spectrum of each source, as a `~specutils.SpectrumList`.

        A spectrum's uncertainty is the statistical error of each column. It does not include the
        `systematic` error.
        """
        return SpectrumList(self._spectrum(i) for i in range(self._outcome.listed))

    @cached_property
    def templates(self) -> SpectrumList:
        """The spectrum of each template star."""
        outcome = self._outcome
        return SpectrumList(self._spectrum(i) for i in range(outcome.listed, len(outcome.flux)))

    @property
    def template(self) -> Spectrum | None:
        """The spectrum of the first template star, or None if there was none."""
        return self.templates[0] if self.templates else None

    @property
    def positions(self) -> np.ndarray:
        """Each source's position along the slit at the middle column, in pixels."""
        return self._outcome.positions[self._listed].copy()

    @property
    def position_errors(self) -> np.ndarray:
        """The 1-sigma errors of the `positions`, in pixels.

        The error is 0 for a fixed position, and NaN for a source that is too faint to locate.
        """
        return self._outcome.position_errors[self._listed].copy()

    @property
    def neighbours(self) -> np.ndarray:
        """The positions of the unlisted neighbours.

        These are stars that were found and fitted so that their light stays out of the spectra.
        """
        return self._record.outcome.unlisted(extended=False)

    @property
    def traces(self) -> np.ndarray:
        """Each source's position in every column, in pixels, with shape (source, column)."""
        return self._outcome.traces[self._listed].copy()

    @property
    def fwhm(self) -> np.ndarray:
        """A point source's FWHM at each source's place, in pixels, with shape (source, column)."""
        return self._outcome.widths[self._listed].copy()

    @property
    def covariance(self) -> u.Quantity:
        """The statistical covariance between the fluxes, with shape (column, source, source)."""
        return self._outcome.covariance[:, self._listed, self._listed] * self._record.unit**2

    @property
    def systematic(self) -> u.Quantity:
        """The 1-sigma systematic error of the fluxes, with shape (source, column).

        It comes from the profile, the positions and an uneven sky. It is correlated along the
        dispersion and does not average down; see `band_flux` and `error_modes`.
        """
        return self._outcome.systematic[self._listed] * self._record.unit

    @property
    def chi2(self) -> np.ndarray:
        """The reduced chi-squared of each column, within 3 FWHM of the sources."""
        return self._outcome.chi2.copy()

    @property
    def flags(self) -> np.ndarray:
        """The `Flag` bits of each column."""
        return self._outcome.flags.copy()

    @property
    def model(self) -> u.Quantity:
        """The fitted image of all sources, templates and neighbours. Rows not fitted are 0."""
        return self._image(self._outcome.model, 0.0) << self._record.unit

    @property
    def sky(self) -> u.Quantity:
        """The fitted image of the sky. Rows that were not fitted are NaN."""
        return self._image(self._outcome.sky, np.nan) << self._record.unit

    @property
    def residual(self) -> u.Quantity:
        """The image minus `model` and `sky`. Masked pixels and rows not fitted are NaN."""
        return self._image(self._outcome.residual, np.nan) << self._record.unit

    @property
    def rejected(self) -> np.ndarray:
        """A boolean image that is true for the pixels rejected as cosmic rays."""
        return self._image(self._outcome.rejected, False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the fit raised."""
        return self._record.warnings

    @property
    def meta(self) -> dict[str, Any]:
        """A record of how the result was made: the version, the positions given and the options."""
        return self._record.meta

    def summary(self) -> QTable:
        """Return a table with a row for each source.

        The first columns are the source's ``position``, its mean ``flux`` per column, and the whole
        ``error`` of that flux, both statistical and systematic. ``trust`` is "no warnings", or
        "check:" with the reasons: the numbers of the `warnings` that bear on the source, counted
        from 1; a flux that is negative or under 3 sigma; more than 5% of columns masked, or flagged
        as saturated, untraced or mixed by the tilt; or more than 20% flagged as a poor fit. The
        `flags` belong to the whole frame, so they count against every source.

        Then come ``position_error``, ``snr`` (the median per column), ``correlation`` (the median,
        with the source whose flux is most correlated with this one), ``systematic`` (as a share of
        the summed flux), ``chi2`` (the median), ``rejected`` (pixels within 1 FWHM) and ``masked``
        (columns). If any source is extended, ``size`` is its half-light radius in pixels and
        ``index`` is its Sérsic index, which is NaN for a shape that you gave as a function.

        The error of the summed flux is split by cause, each as a share of that flux, in
        ``from_photons``, ``from_profile``, ``from_position`` and ``from_sky``. ``phantom`` and
        ``phantom_error`` are the share of a bright neighbour's flux that was extracted where there
        is no source, or NaN; see :doc:`/judging`.
        """
        return source_table(self._record)

    def plot(self, panel: str | None = None, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the fit on one page, or one of its panels alone; see :doc:`/judging`.

        The page has a row for each blend, lone source and template. Each row shows the data, the
        model and the residual around those sources, a cut across the slit, and their spectra. The
        last row shows how the profile changes along the dispersion.

        Parameters
        ----------
        panel : {"images", "cuts", "spectra", "profile"}, optional
            The panel to draw alone.
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw in, by default a new one from pyplot. For the whole page, it is
            made taller if the rows need more room.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        from .plot import plot_result

        return plot_result(self._record, panel, figure)

    def write(self, path: Writable, *, overwrite: bool = False) -> None:
        """Write the whole result to one FITS file, whose layout :doc:`/files` describes.

        Parameters
        ----------
        path : path-like or file-like
            The file to write. A name that ends in ``.gz`` is compressed.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> from blendextract import BlendResult, deblend, simulate
        >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
        >>> deblend(ccd, template=16, sources=[44, 48]).write("pair.fits")
        >>> print(BlendResult.read("pair.fits").positions.round())
        [44. 48.]
        """
        write_result(self._record, path, overwrite)

    @classmethod
    def read(cls, path: Readable) -> "BlendResult":
        """Read a result that `write` saved.

        Parameters
        ----------
        path : path-like, file-like or `~astropy.io.fits.HDUList`
            The file to read.

        Returns
        -------
        BlendResult
        """
        return cls(read_result(path))

    def _spectrum(self, index: int, flux: np.ndarray | None = None) -> Spectrum:
        record, outcome = self._record, self._outcome
        flux, variance = outcome.flux[index] if flux is None else flux, outcome.sigma[index] ** 2
        return extracted_spectrum(record, index, flux, variance, outcome.positions[index])

    def _updated(self, update: Update, ratio: dict[str, Any], warnings: tuple[str, ...]) -> Self:
        record, old = self._record, self._outcome
        before, after = (
            np.linalg.norm(np.where(old.masked, 0, modes).sum(axis=2), axis=0)
            for modes in (old.error_modes, update.error_modes)
        )
        budget = old.budget.copy()
        budget[:, 1:] *= arrays.ratio(after, before)[:, None]  # every cause but the photons
        outcome = replace(old, flux=update.flux, error_modes=update.error_modes, budget=budget)
        meta, said = with_known_ratio(record.meta, ratio), record.warnings + warnings
        return type(self)(replace(record, outcome=outcome, meta=meta, warnings=said))

    def _image(self, fitted_rows: np.ndarray, blank: float) -> np.ndarray:
        if not fitted_rows.size:
            raise ValueError("The images were not kept; give keep_images=True to deblend_series.")
        image = np.full((self._outcome.height, fitted_rows.shape[1]), blank)
        image[self._outcome.rows] = fitted_rows
        return image if self._record.disp_axis == 1 else image.T
