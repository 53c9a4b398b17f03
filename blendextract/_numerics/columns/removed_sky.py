"""The variance of a blank pixel in a frame whose sky has been subtracted."""

import numpy as np
from scipy import ndimage

from ..base.robust import MAD_TO_SIGMA, masked_median

_MIN_ROWS = 12
_MAX_ROWS = 384
_BLOCK = 32  # columns averaged to tell a faint trace from blank sky
_SMOOTHING = 41  # columns averaged between sky lines
_CLIP = 4.0


def removed_sky_variance(
    data: np.ndarray, good: np.ndarray, gain: float, read_variance: float
) -> np.ndarray | None:
    """Return each column's variance in a blank pixel, or None if no sky seems to be missing.

    A subtracted sky leaves its photon noise behind: the level is near zero, and the scatter is
    more than the level and the read noise explain. ``data`` is (row, column) with horizontal
    dispersion, ``gain`` is in electrons per data unit and ``read_variance`` in data units squared.
    """
    rows, columns = data.shape
    if rows < _MIN_ROWS:
        return None
    subsample = np.s_[:: -(-rows // 128), :: -(-columns // 128)]
    if _sky_is_present(data[subsample], good[subsample], gain):
        return None

    step = -(-rows // _MAX_ROWS)
    level, variance, count = _blank_statistics(data[::step], good[::step])
    measured = (count >= _MIN_ROWS // 2) & (variance > 0)
    if not measured.any():
        return None
    level, variance, count = level[measured], variance[measured], count[measured]
    error = np.sqrt(2 / (count - 1))
    photons = np.maximum(level, 0) / gain
    explained = read_variance + photons
    everywhere = variance.sum() > explained.sum() * (1.1 + 4 * error.mean() / np.sqrt(error.size))
    in_lines = np.count_nonzero(variance > explained * (1 + 3 * error) ** 2) > 1 + error.size / 500
    if not (everywhere or in_lines):
        return None

    # What is left of the sky gets its photon noise from the data, so it must not count twice.
    variance = np.maximum(variance - np.abs(level) / gain, variance / 2)
    smooth = _smooth_between_lines(variance, error)
    return np.interp(np.arange(columns), np.flatnonzero(measured), smooth)


def _column_median(values: np.ndarray) -> np.ndarray:
    """The median (column,) of `values` (row, column) that are not NaN."""
    return masked_median(values.T, ~np.isnan(values.T), empty=np.nan)


def _sky_is_present(data: np.ndarray, good: np.ndarray, gain: float) -> bool:
    """Whether the level in many columns accounts for a fair share of their scatter."""
    values = np.where(good, data, np.nan).astype(float)
    level = _column_median(values)
    sigma = MAD_TO_SIGMA * _column_median(np.abs(values[2:] - values[:-2])) / np.sqrt(2)
    # On a short slit the stars' wings inflate that, but not the differences along the dispersion.
    along = MAD_TO_SIGMA * _column_median(np.abs(values - np.roll(values, 2, axis=1))) / np.sqrt(2)
    sigma = np.where(along > 0, np.fmin(sigma, along), sigma)
    measured = sigma > 0
    if not measured.any():
        return True
    # The median of a column that holds stars lies a little above its blank level.
    lit = (level > 0.75 * sigma) & (level / gain > 0.1 * sigma**2)
    return bool(lit[measured].mean() > 0.25)


def _blank_statistics(
    data: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's level, variance and number of pixels, away from traces and cosmic rays."""
    values = np.where(good, data, np.nan).astype(float, copy=False)
    level = _column_median(values)
    values -= level
    sigma = MAD_TO_SIGMA * _column_median(np.abs(values))
    blank = np.isfinite(values)
    values[~blank] = 0
    traces = _traces(values, sigma)
    if traces.mean() > 0.25:  # so many traces have inflated sigma, and hidden faint ones
        sigma = MAD_TO_SIGMA * _column_median(np.where(blank & ~traces, np.abs(values), np.nan))
        traces = _traces(values, sigma)
    blank &= ~traces

    # Clip against the neighbours' scatter too: a column's own is low by chance now and then.
    sigma = np.nan_to_num(sigma)
    limit = _CLIP * np.maximum(sigma, ndimage.median_filter(sigma, 9, mode="mirror"))
    blank &= np.abs(values) <= limit
    values *= blank
    count = np.count_nonzero(blank, axis=0)
    mean = values.sum(axis=0) / np.maximum(count, 1)
    squares = np.einsum("rc,rc->c", values, values) - count * mean**2
    return level + mean, squares / np.maximum(count - 1, 1), count


def _traces(residual: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Flag the stretches of each row that stand above or below the blank level."""
    columns = residual.shape[1]
    starts = np.arange(0, columns, _BLOCK)
    widths = np.diff(starts, append=columns)
    scaled = residual * np.divide(1, sigma, out=np.zeros(columns), where=sigma > 0)
    np.clip(scaled, -3, 3, out=scaled)
    significance = np.add.reduceat(scaled, starts, axis=1) / np.sqrt(widths)
    significance -= np.median(significance, axis=0)
    significance = ndimage.maximum_filter1d(np.abs(significance), 3, axis=0)
    # On a crowded slit, the quietest fifth of the rows counts as blank in any case.
    trace = significance > np.maximum(3.5, np.quantile(significance, 0.2, axis=0))
    return np.repeat(trace, widths, axis=1)


def _smooth_between_lines(variance: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Average each column with as many neighbours as agree with it, given its relative error."""
    continuum = ndimage.median_filter(variance, _SMOOTHING, mode="mirror")
    smooth = variance.copy()
    unsettled = np.ones(variance.size, bool)
    for width in (1, 3, 7, _SMOOTHING):
        window = np.ones(width)
        count = np.maximum(ndimage.convolve1d(unsettled.astype(float), window, mode="constant"), 1)
        mean = ndimage.convolve1d(variance * unsettled, window, mode="constant") / count
        smooth[unsettled] = mean[unsettled]
        tolerance = np.exp(3 * error / np.sqrt(count))
        unsettled &= (mean < continuum * tolerance) & (mean > continuum / tolerance**1.5)
    return smooth
