"""Fluxes averaged over a band of wavelengths, with errors that include the profile's."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.columns.correlation import mean_covariance
from .._numerics.report.outcome import Fluxes
from .rendering import rounded

# One end of a band: a plain number serves for a spectrum in pixels, and None leaves it open.
BandEnd: TypeAlias = u.Quantity | float | None

_NO_WAVELENGTHS = " For a band of wavelengths, the fit must be given them with spectral_axis=."


@dataclass(frozen=True, eq=False)
class BandMeasurement:
    """A band flux, a ratio or another measurement, with its 1-sigma errors.

    It is returned by the ``band_flux``, ``band_ratio`` and ``measure`` methods of `BlendResult` and
    `SeriesResult`, and unpacks as ``value, error``. Printing it shows each value with its total
    error, and the two parts of that error.

    Attributes
    ----------
    value : `~astropy.units.Quantity`
        The flux of each source, the ratio, or the value that a function returned.
    statistical : `~astropy.units.Quantity`
        The error from the noise in the band's own pixels, allowing for any correlation between
        them. It averages down as the band widens.
    systematic : `~astropy.units.Quantity`
        The error from the profile, the positions and an uneven sky. It is correlated between
        columns and does not average down, so it tends to dominate in a wide band.
    error : `~astropy.units.Quantity`
        The total error, which is those two added in quadrature.

    Examples
    --------
    >>> from blendextract import deblend, simulate
    >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
    >>> result = deblend(ccd, template=16, sources=[44, 48])
    >>> ratio = result.band_ratio()
    >>> value, error = ratio
    >>> print(f"{value:.2f}")
    0.05
    >>> print(error >= max(ratio.statistical, ratio.systematic))
    True
    """

    value: u.Quantity
    statistical: u.Quantity
    systematic: u.Quantity

    @property
    def error(self) -> u.Quantity:
        """The total error: the statistical and systematic errors added in quadrature."""
        return np.hypot(self.statistical, self.systematic)

    def __iter__(self) -> Iterator[u.Quantity]:
        return iter((self.value, self.error))

    def __str__(self) -> str:
        unit, lines = self.value.unit, []
        figures = np.broadcast_arrays(
            self.value.value,
            *(each.to_value(unit) for each in (self.error, self.statistical, self.systematic)),
        )
        for index in np.ndindex(figures[0].shape):
            numbers = [float(each[index]) for each in figures]
            value, error, statistical, systematic = (rounded(n, numbers[1])[0] for n in numbers)
            label = f"{', '.join(map(str, index))}: " if index else ""
            total = f"{label}{value} +/- {error} {unit}".rstrip()
            lines.append(f"{total} (statistical {statistical}, systematic {systematic})")
        return "\n".join(lines)


def band_shares(axes: u.Quantity, lower: BandEnd, upper: BandEnd, may_miss: bool = False) -> Floats:
    """Return the fraction of each column (source, column) that lies in a band.

    An end that is None is open. A band that misses a spectrum is an error, unless `may_miss`.
    """
    values = axes.value
    ends = [_in_axis_unit(end, axes.unit) for end in (lower, upper)]
    # The order of the ends reverses between wavelength and frequency, and so do the open ends.
    turned = any(
        isinstance(end, u.Quantity) and _in_axis_unit(2 * end, axes.unit) < value
        for end, value in zip((lower, upper), ends, strict=True)
        if value is not None
    )
    open_ends = (np.inf, -np.inf) if turned else (-np.inf, np.inf)
    low, high = sorted(o if end is None else end for end, o in zip(ends, open_ends, strict=True))
    half = abs(np.gradient(values, axis=1)) / 2 if values.shape[1] > 1 else 0.5
    inside = np.minimum(values + half, high) - np.maximum(values - half, low)
    shares = np.clip(inside / (2 * half), 0, 1)
    if not (may_miss or shares.any(axis=1).all()):
        raise ValueError(
            f"The band from {lower} to {upper} holds none of the spectrum, which runs from "
            f"{values.min():g} to {values.max():g} {axes.unit}."
            + _NO_WAVELENGTHS
            * (axes.unit == u.pix)
        )
    return shares


def _in_axis_unit(end: Any, unit: u.UnitBase) -> Any:
    if end is None:
        return None
    if not isinstance(end, u.Quantity) and unit != u.pix:
        raise u.UnitsError(f"The band's ends need a unit, as in {end} * u.Unit('{unit}').")
    try:
        value = float(u.Quantity(end, getattr(end, "unit", unit)).to_value(unit, u.spectral()))
    except u.UnitsError:
        raise u.UnitsError(
            f"The band is in {end.unit}, but the spectra are in {unit}."
            + _NO_WAVELENGTHS * (unit == u.pix)
        ) from None
    if np.isnan(value):
        raise ValueError("The band's ends must be numbers.")
    return value


def band_means(fluxes: Fluxes, sources: list[int], shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean fluxes of `sources`, and their statistical and systematic covariances.

    `shares` (source, column) weights the columns, and must be 0 where they are masked. A source
    with no weight in any column gets NaN.
    """
    total = shares.sum(axis=1, keepdims=True)
    weights = shares / np.where(total > 0, total, np.nan)
    used = shares > 0
    mean = (weights * np.where(used, fluxes.flux[sources], 0)).sum(axis=1)
    covariance = fluxes.covariance[:, sources][:, :, sources]
    statistical = mean_covariance(weights, covariance, fluxes.correlations[sources])
    modes = np.einsum("msx,sx->ms", np.where(used, fluxes.error_modes[:, sources], 0), weights)
    return mean, statistical, modes.T @ modes


def ratio_of_means(mean: Floats, *covariances: Floats) -> tuple[float, ...]:
    """Return the ratio of the first mean to the second, then its error from each covariance."""
    slope = np.array([1, -mean[0] / mean[1]]) / mean[1]
    return (mean[0] / mean[1], *(np.sqrt(abs(slope @ c @ slope)) for c in covariances))
