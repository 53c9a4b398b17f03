"""How far a pixel may lie from the model because the model is wrong, and not by noise.

All such allowances for the pixels and the bins are here. Most are a share ε of the source light L,
and add (ε L)² to a variance. Images are (column, row) or (bin, row).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..base.arrays import Bools, Floats
from ..base.robust import masked_median, quantile, robust_sigma

# Shares of the source light.
_FIRST_ESTIMATE_ERROR = 0.15  # of fluxes from medians
_FIRST_FIT_ERROR = 0.08  # of a profile that has seen only median bins
_LEAST_ERROR = 0.01  # in the rejection, however good the fit
_MOST_PERSISTENT = 0.3
_ERROR_IN_SKY = 0.1  # so that wings do not steer choices about the sky
_ERROR_IN_SEARCH, _ERROR_IN_TRIAL = 0.03, 0.02  # in looking for a line source, and in fitting one
_TRIAL_STAR_ERROR = 0.1
_NEIGHBOUR_ERROR = 0.1  # a neighbour may be a galaxy or a double, so it must not set the profile
_MOST_BIN_ERROR = 0.08  # more would leave the fit to the wings, where unknown neighbours lie
_TRIAL_ERRORS = np.r_[0, np.geomspace(2e-4, 0.3, 24)]

_LINE_SHIFT = 0.1  # columns by which a tilted line may lie off its place in the model
_PERSISTENT = 16  # columns; a residual that lasts this long is no cosmic ray
_SAMPLED_COLUMNS = 128
_OUTLIER = 4.0  # sigma
_BULK = 0.7  # of the bright pixels


@dataclass(frozen=True)
class Residuals:
    """What a fit left of the pixels (column, row), and what to measure that against."""

    values: Floats
    light: Floats  # of the fitted sources
    variance: Floats
    good: Bools

    @cached_property
    def scatter(self) -> float:
        """The scatter in the sky over the stated noise, or 1 if there is too little sky."""
        sample = sampled_columns(len(self.values))
        variance = self.variance[sample]
        blank = self.good[sample] & (self.light[sample] ** 2 < 4 * variance)
        deviations = (self.values[sample] / np.sqrt(variance))[blank]
        return robust_sigma(deviations) if deviations.size > 200 else 1.0

    @property
    def noise_scale(self) -> float:
        """The factor on the stated noise in any test. A quiet sky makes no test stricter."""
        return max(self.scatter, 1)


def sampled_columns(count: int) -> slice:
    """Enough of `count` columns to measure a typical value on."""
    return slice(None, None, max(count // _SAMPLED_COLUMNS, 1))


def line_tolerance(expected: Floats) -> Floats:
    """(shift × ∂D/∂x)²: on the slope of a line, a slight tilt makes a large residual."""
    tolerance = np.zeros(expected.shape)
    np.subtract(expected[2:], expected[:-2], out=tolerance[1:-1])
    tolerance *= _LINE_SHIFT / 2
    return np.square(tolerance, out=tolerance)


def first_tolerance(first: Residuals, expected: Floats, clip: float) -> tuple[Floats, Bools]:
    """The tolerance of the first rejection, and the pixels that the first estimate suspects."""
    lines = line_tolerance(expected)
    allowed = first.variance * first.noise_scale**2 + lines
    allowed += (_FIRST_ESTIMATE_ERROR * first.light) ** 2
    return lines + (_FIRST_FIT_ERROR * first.light) ** 2, first.values**2 > clip**2 * allowed


def later_tolerance(last: Residuals, weight: Floats, expected: Floats, variance: Floats) -> Floats:
    """(ε L + persistent residual)² + lines, with ε from the `last` fit and its `weight`.

    `variance` is that of the coming fit.
    """
    sample = sampled_columns(len(weight))
    precision = weight[sample] / last.noise_scale**2
    misfit = relative_misfit(last.values[sample], precision, last.light[sample])[1].min()
    size = abs(last.light)
    error = np.minimum(_persistent_residual(last, variance), _MOST_PERSISTENT * size)
    error += max(1.5 * misfit, _LEAST_ERROR) * size
    return error**2 + line_tolerance(expected)


def _persistent_residual(last: Residuals, variance: Floats) -> Floats:
    """The size of the median residual in each run of columns, less its noise."""
    columns, rows = last.good.shape
    blocks = max(columns // _PERSISTENT, 1)
    size = columns // blocks

    def folded(image: np.ndarray) -> np.ndarray:
        return image[: blocks * size].reshape(blocks, size, rows).transpose(0, 2, 1).copy()

    medians = abs(masked_median(folded(last.values), folded(last.good)))
    medians = np.maximum(medians - np.sqrt(variance[::size][:blocks] * 2 / size), 0)
    return medians[np.minimum(np.arange(columns) // size, blocks - 1)]


def variance_for_sky(last: Residuals, variance: Floats) -> Floats:
    """The `variance` as a measurement of the sky, once the fitted sources are taken off."""
    return variance * last.noise_scale**2 + (_ERROR_IN_SKY * last.light) ** 2


def variance_for_search(last: Residuals) -> Floats:
    """The variance of the residuals in a search for spots."""
    return last.variance * last.noise_scale**2 + (_ERROR_IN_SEARCH * last.light) ** 2


def variance_for_trial(variance: Floats, known: Floats, excess: Floats) -> Floats:
    """The `variance` in a trial fit of a star to the `excess` over the `known` sources' light."""
    return variance + (_ERROR_IN_TRIAL * known) ** 2 + (_TRIAL_STAR_ERROR * excess) ** 2


@dataclass(frozen=True)
class BinLight:
    """The light (bin, row) of which the model of a bin may have a share wrong."""

    known: Floats  # of the listed sources and templates
    neighbours: Floats
    spill: Floats | float  # from other windows


def bin_weights(
    residual: Floats, precision: Floats, light: BinLight, fwhm: float, least_error: float
) -> tuple[Floats, float]:
    """Weights for the non-linear fit, and the `relative_misfit` that they allow for.

        1 / weight = scale² / precision + ripple + (0.1 neighbours)² + spill² + (ε known)²

    ε is each bin's misfit, from `least_error` up to 8%. The neighbours' light is its highest within
    0.7 FWHM, and the ripple is that of `_allow_for_ripples`. A residual beyond 4 sigma counts as 4.
    Without all this, a very bright star's flat-field errors would count as knowledge.
    """
    precision = precision / _bin_noise_scale(residual, precision, light.known) ** 2
    precision = _allow_for_ripples(residual, precision, light)
    beside = maximum_filter1d(light.neighbours, 2 * round(fwhm * 0.7) + 1) * _NEIGHBOUR_ERROR
    # Wings from another window are not fitted here, so they must not steer the fit.
    precision = precision / (1 + precision * (beside**2 + light.spill**2))
    misfit, errors = relative_misfit(residual, precision, light.known)
    errors = np.clip(errors, least_error, max(_MOST_BIN_ERROR, least_error))[:, None]
    weight = precision / (1 + precision * (errors * light.known) ** 2)
    return weight / np.maximum(weight * (residual / _OUTLIER) ** 2, 1), misfit


def _bin_noise_scale(residual: Floats, precision: Floats, light: Floats) -> float:
    """The true over the stated noise of the bins, or 1 unless it is clearly otherwise."""
    blank = (precision > 0) & (light**2 * precision < 25)
    # Differences between bins show the noise, free of any lasting error in the wings.
    blank = blank[1:] & blank[:-1]
    scale = robust_sigma(np.diff(residual * np.sqrt(precision / 2), axis=0)[blank])
    return max(scale, 0.1) if blank.sum() > 50 and not 0.6 < scale < 1.15 else 1.0


def _allow_for_ripples(residual: Floats, precision: Floats, light: BinLight) -> Floats:
    """Trust the far wings less where faint stars or the slit's flaws ripple the sky.

    A ripple is the same in every bin, so no number of bins averages it away: each gets its
    variance times their number, where the sources are not much brighter than it.
    """
    weight = precision * ((light.known + light.neighbours) ** 2 * precision < 9)
    total = weight.sum(axis=0)
    seen = total > 0.2 * precision.sum(axis=0).max()
    if seen.sum() < 10:
        return precision
    mean = (weight * residual).sum(axis=0)[seen] / total[seen]
    ripple = robust_sigma(mean) ** 2 - 2 * np.median(1 / total[seen])
    if ripple <= 0:
        return precision
    faint = 1 / (1 + light.known**2 / (25 * ripple)) ** 2
    return precision / (1 + precision * len(precision) * ripple * faint)


def relative_misfit(residual: Floats, precision: Floats, light: Floats) -> tuple[float, Floats]:
    """The least ε at which r² / (V + (ε L)²) averages 1 over the bright pixels.

    A few bins may need more than the rest, as in a line that is extended or tilted. So it returns
    the ε that the bulk certainly needs, and the likeliest (bin,) for each bin.
    """
    signal = light**2 * precision
    bright = signal > max(25, 1e-3 * quantile(signal, 0.99))
    counts = bright.sum(axis=1)
    if counts.sum() < 10:
        return 0.0, np.zeros(len(signal))
    chi2 = (residual**2 * precision)[bright] / (1 + _TRIAL_ERRORS[:, None] ** 2 * signal[bright])
    running = np.pad(np.minimum(chi2, _OUTLIER**2).cumsum(axis=1), ((0, 0), (1, 0)))
    sums = np.diff(running[:, np.r_[0, counts.cumsum()]], axis=1)
    fits = sums <= counts + _OUTLIER * np.sqrt(2 * counts)
    kept = fits @ counts
    excess = ((sums * fits).sum(axis=1) - kept) / np.sqrt(2 * np.maximum(kept, 1))
    excess[kept < _BULK * counts.sum()], excess[-1] = np.inf, 0
    bulk, certain = int(np.argmax(excess <= 1)), int(np.argmax(excess <= _OUTLIER))
    explained = sums <= counts
    explained[-1] = True
    each = np.where(fits[bulk], bulk, np.maximum(explained.argmax(axis=0), bulk))
    return float(_TRIAL_ERRORS[certain]), _TRIAL_ERRORS[each]
