"""Measure how far a frame's spectra are shifted along the dispersion from the first frame's.

A spectrograph flexes as the telescope moves. The shift is measured from the sky's lines or, failing
those, from the template's. A source's own lines are never used, since their motion may be what the
observer wants to measure.
"""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter, minimum_filter1d, shift
from scipy.signal import correlate

from .._numerics.base.arrays import Floats, bridged, ratio
from .._numerics.base.robust import finite_median, median_of_three, robust_sigma
from .._results.record import Record
from .._results.wavelengths import shifted
from .resampling import Resampler

_CONTINUUM = 33  # columns in the running median that is taken as the continuum
_BLUR = 1.0  # columns: smoothing that keeps the lines, but removes most noise and flat-field error
_BLURRED_RUN = 2 * np.sqrt(np.pi) * _BLUR  # columns per independent sample after that smoothing
_FARTHEST = 64  # columns: the largest shift sought, but at most a quarter of the spectrum
_ALIKE = 0.7  # the least correlation of two spectra with the same lines
_SIGNIFICANT = 5.0  # sigma
_LINE, _BAND = 4.0, 16.0  # columns over which the misfit, and the local ratio, are smoothed
_SHAPE_ERROR = 0.05  # the fractional error of a line's shape, so that no one line dominates
_STEPS = 4
_LARGEST_ERROR = 0.25  # columns: a shift with a larger error counts as not measured
_NEGLIGIBLE = 0.05  # columns: so small a shift is not worth a resampling


@dataclass(frozen=True)
class Lines:
    """The spectra (measured, column) of a frame that can show a shift."""

    axes: u.Quantity
    sky: Floats  # under each source
    flux: Floats
    listed: int

    @classmethod
    def of(cls, record: Record) -> "Lines":
        outcome = record.outcome
        sky = np.array([outcome.sky_under(i) for i in range(len(outcome.flux))])
        return cls(record.axes, sky, outcome.flux, outcome.listed)


def measure_flexure(first: Lines, frame: Lines, use_sky: bool) -> tuple[Floats, Floats]:
    """Return each source's shift (measured,) from the `first` frame in columns, and its error.

    A positive shift is towards higher columns of the first frame. It is measured after the frame
    has been resampled by its own wavelengths, so it is the part that those do not account for. A
    source without a measurement gets the median of the others, and all are NaN if no lines show a
    shift.
    """
    count = len(first.axes)
    grids = [Resampler(frame.axes[i], first.axes[i]) for i in range(count)]
    found = np.full((count, 2), np.nan)
    for i in range(count if use_sky else 0):
        found[i] = spectral_shift(first.sky[i], grids[i].values(frame.sky[i]))
    for i in range(first.listed, count) if np.isnan(found).all() else ():
        found[i] = spectral_shift(first.flux[i], grids[i].values(frame.flux[i]))
    shifts, errors = (np.where(np.isnan(each), finite_median(each), each) for each in found.T)
    return shifts, errors


def registered(record: Record, shifts: Floats, errors: Floats) -> Record:
    """Return the record with its wavelengths corrected for these `shifts` (measured,).

    A shift that is consistent with a whole number of columns is rounded, which avoids
    interpolation.
    """
    whole = np.round(shifts)
    shifts = np.where(abs(shifts - whole) < np.maximum(2 * errors, _NEGLIGIBLE), whole, shifts)
    axes = shifted(record.axes.value, -np.nan_to_num(shifts)[:, None])
    return replace(record, axes=axes << record.axes.unit)


def spectral_shift(first: Floats, other: Floats) -> tuple[float, float]:
    """Return the shift δ in columns for which other(x + δ) matches first(x), and its error.

    The peak of the cross-correlation gives a start. Let a and b be the two spectra minus their
    continua, and g their local ratio. Each Gauss-Newton step then adds

        −Σ w g a′ (b − g a) / Σ w g a′ b′

    The weight w falls where the spectra differ, as at a bad column or a line that has changed. Both
    results are NaN if the lines do not determine a shift.
    """
    delta = _peak_of_correlation(*(_lines(each, despike=True) for each in (first, other)))
    if np.isnan(delta):
        return np.nan, np.nan
    a, unshifted = _lines(first), _lines(other)
    for _ in range(_STEPS):
        b = shift(unshifted, -delta)
        gain = ratio(*(gaussian_filter1d(a * each, _BAND) for each in (b, a))).clip(0)
        misfit, slope = b - gain * a, gain * np.gradient(a)
        spread = gaussian_filter1d(misfit**2 + (_SHAPE_ERROR * b) ** 2, _LINE)
        weight = ratio(1, spread + robust_sigma(misfit) ** 2)
        # The denominator uses a′ b′ in place of g a′², which the noise of a would bias high.
        power = weight @ (slope * np.gradient(b))
        if power <= 0:
            return np.nan, np.nan
        delta -= float(np.clip(weight @ (slope * misfit) / power, -0.5, 0.5))
    error = float(np.sqrt(_BLURRED_RUN * np.sum((weight * slope * misfit) ** 2)) / power)
    return (delta, error) if error < _LARGEST_ERROR else (np.nan, np.nan)


def _lines(spectrum: Floats, despike: bool = False) -> Floats:
    """Subtract a spectrum's continuum and smooth it, with 0 at and beside masked columns."""
    whole = median_of_three(bridged(spectrum)) if despike else bridged(spectrum)
    lines = gaussian_filter1d(whole - median_filter(whole, _CONTINUUM, mode="nearest"), _BLUR)
    return lines * minimum_filter1d(np.isfinite(spectrum), 3)


def _peak_of_correlation(a: Floats, b: Floats) -> float:
    """The lag at which two spectra are most alike, or NaN if chance could make them so."""
    a, b, reach = a - a.mean(), b - b.mean(), min(_FARTHEST, len(a) // 4)
    likeness = correlate(b, a)[len(a) - 1 - reach : len(a) + reach]
    likeness = ratio(likeness, np.linalg.norm(a) * np.linalg.norm(b))
    best = int(likeness.argmax())
    # Fisher's transform of a correlation has an error of 1 / √n.
    least = max(_ALIKE, np.tanh(_SIGNIFICANT * np.sqrt(_BLURRED_RUN / len(a))))
    if likeness[best] < least or not 0 < best < 2 * reach:
        return np.nan
    before, peak, after = likeness[best - 1 : best + 2]
    return best - reach + float(ratio(before - after, 2 * (before - 2 * peak + after)))
